"""The methods. Each provides a Plan and a Filter (see base.py) and has a line in registry.py."""
