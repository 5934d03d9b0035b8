"""`solve`: the user's own forms, with an error bar on each goal.

On each mesh ``meter.py`` has DOLFINx solve the statement. ``proved.py`` encloses the goals that the
proofs cover, and ``duality/`` estimates the others. For a tolerance, ``degrees.py`` chooses the
degree of the proof, and ``carrying.py`` states the problem again on each mesh of the adaptive loop.
"""
