"""A certificate's fields as dolfinx Functions."""

from mpi4py import MPI

import dolfinx

from liftedfem.bounds.certificate import Certificate
from liftedfem.mesh import Simplices, on_first
from liftedfem.mesh.functions import cell_function, node_function
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError


class CertificateFunctions:
    """The fields on one distributed mesh, in the user's units. All is collective.

    A method raises an InputError if this kind of certificate has no such field.

    Attributes:
        mesh: The certificate's mesh.
    """

    def __init__(self, certificate: Certificate, comm: MPI.Intracomm) -> None:
        if not len(certificate.cells):
            raise InputError("this certificate has no mesh, as the streets force every flow")
        self._certificate, self._comm = certificate, comm
        points, cells = on_first(comm, certificate.points), on_first(comm, certificate.cells)
        self._part, self._nodes, self._cells = Simplices.distribute(comm, points, cells)
        self.mesh: dolfinx.mesh.Mesh = self._part.mesh

    def potential(self, terminal: int) -> dolfinx.fem.Function:
        """The P1 function of `Certificate.potential`."""
        values = self._nodes.pull(on_first(self._comm, self._certificate.potential(terminal)))
        return node_function(self._part, self._part.space, values, f"V_{terminal}")

    def flux(self) -> dolfinx.fem.Function:
        """The relaxed flux of mass, as a DG0 vector Function."""
        return self._on_cells(self._certificate.cell_flux(), "flux")

    def sheet(self, s: float) -> dolfinx.fem.Function:
        """The field φ(s) of the sheets, as a DG0 vector Function."""
        return self._on_cells(self._certificate.sheet(s), "phi")

    def _on_cells(self, values: Floats, name: str) -> dolfinx.fem.Function:
        return cell_function(self.mesh, self._cells.pull(on_first(self._comm, values)), name)
