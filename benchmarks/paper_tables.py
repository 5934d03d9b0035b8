"""Problems 1 and 2 of Bank and Li: their four tables, and one for RT_0.

Their figures stand in brackets. As in the paper, an order is the p in error ≈ unknowns^(−p/2).
"""

import numpy as np

import rtrecover
from cases import grids, pictures, published
from cases.exact import cell_count, manufacture, norm, order

COLUMNS = ["‖p − p_h‖", "‖Π_h p − p_h‖", "`bank-li`", "`enriched`"]


def measure(msh, degree):
    """The number of unknowns, and the errors of the four columns."""
    problem, p, _ = manufacture(msh, degree)
    flux, scalar = problem.solve()
    interpolant = rtrecover.canonical_interpolant(p, flux.function_space)
    recovered = [rtrecover.recover(flux, method) for method in ("bank-li", "enriched")]
    differences = [p - flux, interpolant - flux, *(p - each for each in recovered)]
    unknowns = sum(part.function_space.dofmap.index_map.size_global for part in (flux, scalar))
    return unknowns, [norm(difference) for difference in differences]


def print_row(label, ours, theirs, style):
    brackets = [f" ({value:{style}})" for value in theirs] + 4 * [""]
    cells = [f"{value:{style}}{bracket}" for value, bracket in zip(ours, brackets, strict=False)]
    pictures.say("|", " | ".join([str(label), *cells]), "|")


def table(refinement, degree, levels, axes):
    """Print and draw one table; return its orders."""
    title, key = f"RT_{degree - 1} (k = {degree}), {refinement}", (refinement, degree)
    pictures.say(f"\n{title}:\n\n| Cells | {' | '.join(COLUMNS)} |\n{'| --- ' * 5}|")
    rows = []
    for level in range(levels):
        msh = grids.distribute(*getattr(grids, refinement)(level))
        rows.append((cell_count(msh), *measure(msh, degree)))
        theirs = published.TABLES[key][level] if key in published.TABLES else []
        print_row(cell_count(msh), rows[-1][2], theirs, ".3e")
    cells, unknowns, errors = map(np.array, zip(*rows, strict=True))
    orders = [order(unknowns, column) for column in errors.T]
    print_row("order", orders, published.ORDERS.get(key, []), ".2f")
    names = [name.strip("`") for name in COLUMNS]
    pictures.draw_curves(axes, cells, dict(zip(names, errors.T, strict=True)), title)
    return orders


def main(levels=5):
    keys = [("regular", 1), *published.TABLES]
    figure, axes = pictures.panels(len(keys), width=3.3)
    orders = {key: table(*key, levels, panel) for key, panel in zip(keys, axes, strict=True)}
    pictures.save(figure, "paper_tables.png")
    return orders


if __name__ == "__main__":
    main()
