"""The supervisor's part of Theorem 2: the mean and variance of its state `a`."""

from echocfb.combination.activation import Activation


class SupervisorMoments:
    """Follows an unnormalized supervisor, with its activation linearised about the mean state."""

    def __init__(self, activation: Activation, step: float, noise_variance: float) -> None:
        self._activation = activation
        self._step = step
        self._noise_variance = noise_variance
        self.mean = activation.start
        self.variance = 0.0
        self._linearise()

    def _linearise(self) -> None:
        self._slope = self._activation.slope(self.mean)
        self.weight = self._activation.value(self.mean)
        self.weight_squared = self.weight**2 + self.variance * self._slope**2

    def shares(self) -> tuple[float, float, float]:
        """What the fast, slow and cross moments each add to the combination's."""
        weight, squared = self.weight, self.weight_squared
        return squared, 1 - 2 * weight + squared, 2 * (weight - squared)

    def advance(self, fast_emse: float, slow_emse: float, cross_emse: float) -> None:
        activation, step = self._activation, self._step
        f, f1, f2 = self.weight, self._slope, activation.curvature(self.mean)
        slow_gap = slow_emse - cross_emse
        spread = fast_emse - cross_emse + slow_gap  # E (y1 - y2)^2
        pull = slow_gap - f * spread  # E e (y1 - y2)
        error_power = f * f * spread - 2 * f * slow_gap + slow_emse + self._noise_variance

        g1 = pull * f2 - spread * f1**2
        g2 = (
            3 * f1**4 * spread**2
            - 6 * f1**2 * f2 * spread * pull
            + f2**2 * (spread * error_power + 2 * pull**2)
        )
        gv = f1**2 * (spread * error_power + pull**2)
        mean = self.mean + step * pull * f1
        variance = (1 + 2 * step * g1 + step**2 * g2) * self.variance + step**2 * gv

        # The paper leaves saturation out, and its variance can then overflow. No variable
        # confined to [lower, upper] can have a larger variance than this cap.
        self.mean = min(max(mean, activation.lower), activation.upper)
        self.variance = min(variance, (activation.upper - self.mean) * (self.mean - activation.lower))
        self._linearise()
