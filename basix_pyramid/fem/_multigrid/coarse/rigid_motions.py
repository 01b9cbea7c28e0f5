"""What algebraic multigrid must know of elasticity."""

from petsc4py import PETSc

from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid.fem._spaces.numbering import dof_points
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, numbering_of


def add_rigid_motions(A: PETSc.Mat, V: FunctionSpace) -> None:
    """Tell a matrix of degree 1 the translations and rotations, if its field can have them."""
    if V.value_shape != (3,):
        return
    owned = V.dofmap.index_map.size_local
    comm = lasting_comm(mesh_of(V).comm)
    x = dof_points(mesh_of(V), numbering_of(V))[0][:owned]
    x -= comm.allreduce(x.sum(axis=0)) / V.dofmap.index_map.size_global
    points = PETSc.Vec().createWithArray(x.ravel(), bsize=3, comm=comm)
    A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
