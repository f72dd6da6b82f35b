"""Learn how a source of advice errs: its structure, then the settings that use it, then the scores that they leave."""
