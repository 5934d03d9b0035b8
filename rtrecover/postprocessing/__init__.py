"""What is built from a mixed solution: its scalar, better fluxes, and the pairs for guarantees.

`pairs` finds a pair: `projection` improves the flux, and `potential` fits a potential to it.
`guarantees` hands pairs to the certificates, and `sharpening` finds better ones if need be.
"""
