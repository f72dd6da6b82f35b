"""Test: bounds on the error of a fixed candidate, and checks of the model that those bounds assume."""
