"""Run folders, presets, and steps that resume after an interruption."""
