"""Random effects for how advice errs: the model, its posterior, and in fitting/ its fit."""
