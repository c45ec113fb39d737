"""The stages of one pulse's analysis. pipeline.py runs them in their order."""
