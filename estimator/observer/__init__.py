"""The extended state observer, which steps over every sample and gives the traces."""
