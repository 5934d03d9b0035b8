"""One file for each kind of term. `mass` and `exchange` hold what several of them share."""
