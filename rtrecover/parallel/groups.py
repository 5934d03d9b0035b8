"""Tell which ranks a communicator joins. Each mesh has its own, but most join the same ranks."""

from mpi4py import MPI


def members(comm: MPI.Comm) -> tuple[int, ...]:
    """The ranks of ``comm`` in the world; nothing if it is the whole world."""
    if MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        return ()
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, list(range(comm.size)), world)
    group.Free()
    world.Free()
    return tuple(ranks)
