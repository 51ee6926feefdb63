"""The circle that s runs round, with its Fourier modes and its samples.

A real function of s is held as **coefficients** (G, 2, 8) in single precision: the real and the
imaginary parts of the modes 1, …, 8G, in groups of eight. Mode 0 is worth nothing and is left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import WIDTH

type Singles = NDArray[np.float32]
type Complexes = NDArray[np.complexfloating]


@dataclass(frozen=True)
class Circle:
    """A discretisation of the lifted variable s, in units of the total mass.

    Attributes:
        period: T.
        samples: P, a multiple of eight.
        modes: The highest mode, a multiple of eight.
        smoothness: The order of the Sobolev norm in s in which the ADMM measures φ. The field is
            Hölder continuous and its multipliers are point masses, which L² would balance badly.
    """

    period: float
    samples: int
    modes: int
    smoothness: float

    @property
    def whole(self) -> bool:
        """Whether each sample is a sheet of its own, so that no mode is left out or damped."""
        return self.samples == 2 * self.modes

    @property
    def spacing(self) -> float:
        """The distance between neighbouring samples."""
        return self.period / self.samples

    @cached_property
    def damping(self) -> Floats:
        """Per mode, the factor that makes a field feasible between its samples."""
        if self.whole:
            return np.ones(self.modes)
        k, n = self._orders, self.samples - self.modes + 1
        angles = np.pi * k / n
        kernel = ((n - k) * np.cos(angles) + np.sin(angles) / np.tan(np.pi / n)) / n
        return np.sinc(k / self.samples) ** 2 * kernel

    @cached_property
    def amplitudes(self) -> Floats:
        """Per mode, the f_k that a coefficient of 1 stands for. This sets the norm of the ADMM."""
        falling = self._orders**-self.smoothness
        return falling / np.sqrt(8 * (falling**2).sum())

    @property
    def distances(self) -> Floats:
        """From sample 0 to each sample, the shorter way round."""
        places = np.arange(self.samples)
        return np.minimum(places, self.samples - places) * self.spacing

    def doubled(self) -> "Circle":
        """With twice the modes and twice the samples."""
        return replace(self, samples=2 * self.samples, modes=2 * self.modes)

    def phases(self, shifts: Floats) -> Complexes:
        """Per shift μ, the factors on the modes that take φ(s) to φ(s + μ)."""
        return np.exp(2j * np.pi / self.period * np.outer(shifts, self._orders))

    def waves(self, places: Floats, factors: Floats | float = 1.0) -> Floats:
        """Per s, the row (G, 2, 8) that takes coefficients, times those factors, to φ(s)."""
        return grouped(2 * factors * self.amplitudes * self.phases(-places))

    def spectrum(self, coefficients: NDArray[np.floating]) -> Complexes:
        """The f_k, from mode 0 on, in the precision of the coefficients."""
        shape = coefficients.shape[:-3]
        modes = np.zeros((*shape, self.modes + 1), np.result_type(coefficients, np.complex64))
        amplitudes = self.amplitudes.astype(coefficients.dtype).reshape(-1, WIDTH)
        for part, target in enumerate((modes.real, modes.imag)):
            in_groups = target[..., 1:].reshape(*shape, *amplitudes.shape)
            np.multiply(coefficients[..., part, :], amplitudes, out=in_groups)
        return modes

    def coefficients(self, spectrum: Complexes) -> Singles:
        """The inverse of `spectrum`. Modes that are not given are zero."""
        modes = np.zeros((*spectrum.shape[:-1], self.modes), np.complex64)
        modes[..., : spectrum.shape[-1] - 1] = spectrum[..., 1:]
        return grouped(modes / self.amplitudes).astype(np.float32)

    def sampled(self, coefficients: Singles) -> Singles:
        """The values at all samples."""
        modes = self.spectrum(coefficients)
        if self.whole:
            modes[..., -1] *= 2  # The transform counts the mode that is its own mirror image once.
        return fft.irfft(modes, self.samples, norm="forward")

    @property
    def _orders(self) -> Floats:
        return np.arange(1.0, self.modes + 1)


def grouped(modes: Complexes) -> Floats:
    """Complex numbers along the last axis, as groups (…, G, 2, 8) of real and imaginary parts."""
    groups = modes.reshape(*modes.shape[:-1], modes.shape[-1] // WIDTH, WIDTH)
    return np.stack([groups.real, groups.imag], axis=-2)
