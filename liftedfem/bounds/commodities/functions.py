"""A commodity certificate's flux and potentials as dolfinx Functions."""

from mpi4py import MPI

import dolfinx

from liftedfem.bounds.certificate import CommodityCertificate
from liftedfem.mesh import Simplices, on_first
from liftedfem.mesh.functions import cell_function, node_function
from liftedfem.model.errors import InputError


class CommodityFunctions:
    """The fields on one distributed mesh, in the user's units. All is collective.

    Attributes:
        mesh: The certificate's mesh.
    """

    def __init__(self, certificate: CommodityCertificate, comm: MPI.Intracomm) -> None:
        if not len(certificate.cells):
            raise InputError("this certificate has no mesh, as the streets force every flow")
        self._certificate, self._comm = certificate, comm
        points, cells = on_first(comm, certificate.points), on_first(comm, certificate.cells)
        self._part, self._nodes, self._cells = Simplices.distribute(comm, points, cells)
        self.mesh: dolfinx.mesh.Mesh = self._part.mesh

    def flux(self) -> dolfinx.fem.Function:
        """The relaxed flux of mass, as a DG0 vector Function."""
        if self._certificate.flux is None:
            raise InputError("this certificate was stored without its flux")
        values = self._cells.pull(on_first(self._comm, self._certificate.flux))
        return cell_function(self.mesh, values, "flux")

    def potential(self, terminal: int) -> dolfinx.fem.Function:
        """The P1 potential V of a terminal, counted as in `Problem.points`."""
        values = self._nodes.pull(on_first(self._comm, self._certificate.potential(terminal)))
        return node_function(self._part, self._part.space, values, f"V_{terminal}")
