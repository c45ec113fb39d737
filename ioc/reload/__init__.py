"""Taking up a changed configuration while the cavities that it leaves alone run on."""
