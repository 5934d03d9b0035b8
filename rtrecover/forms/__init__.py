"""Read the user's own forms, conditions and goals."""
