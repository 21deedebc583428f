"""The POD basis, which turns modal coefficients into fields."""

from dataclasses import dataclass, fields

import numpy as np

from edge_runtime.arrays import Array, Indices, Matrix, Vector


@dataclass(frozen=True)
class Pod:
    """X = mean + scale * (Phi c + truncation error), with c of unit covariance over the training events."""

    mean: Matrix  # physical units, (channels, points)
    scales: Vector  # (channels,)
    loadings: Array  # Phi, (channels, points, modes)
    variances: Vector  # lambda, (modes,)
    truncation: Matrix  # variance that the modes leave out, scaled, (channels, points)

    def variance_under(self, root: Matrix) -> Matrix:
        """Each field value's scaled variance when the coefficients have covariance root root^T."""
        single = root.astype(np.float32)
        return np.stack([np.square(channel @ single).sum(axis=1) for channel in self.loadings])


@dataclass(frozen=True)
class Basis:
    """Some or all of a field's values, one to a row, with all that is needed to decode them."""

    channel: Indices
    sensor: Indices  # the sensor that measures this value, or -1
    mean: Vector
    scale: Vector
    loadings: Matrix
    truncation: Vector
    reference: Vector  # scaled variance under the Gaussian reference

    @classmethod
    def whole(cls, pod: Pod, reference: Matrix, sensor_rows: Indices) -> "Basis":
        """Every value, channel after channel."""
        channels, points, modes = pod.loadings.shape
        channel = np.repeat(np.arange(channels, dtype=np.int32), points)
        sensor = np.full(len(channel), -1, np.int32)
        sensor[sensor_rows] = np.arange(len(sensor_rows))
        return cls(
            channel=channel,
            sensor=sensor,
            mean=pod.mean.ravel(),
            scale=pod.scales[channel],
            loadings=pod.loadings.reshape(-1, modes),
            truncation=pod.truncation.ravel(),
            reference=reference.ravel(),
        )

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, rows: slice | Indices) -> "Basis":
        return Basis(*(getattr(self, field.name)[rows] for field in fields(self)))

    def decode(self, coefficients: Vector) -> Vector:
        """The physical values for one vector of coefficients."""
        return self.mean + self.scale * (self.loadings @ coefficients.astype(np.float32))
