"""The dispatcher, the back ends and the engines that examine search nodes."""
