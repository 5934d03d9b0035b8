"""The user's data, checked: the one description of the equation that everything else reads."""
