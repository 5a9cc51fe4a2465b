"""One module per bound: its model, its derivatives and its certificate."""
