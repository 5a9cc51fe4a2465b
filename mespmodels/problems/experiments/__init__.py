"""What a design problem is made of: a formula, a linear model, and runs."""
