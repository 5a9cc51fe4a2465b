"""From a bound as the user describes it to a formulation at its best scale and mask."""
