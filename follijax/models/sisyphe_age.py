"""The original SISYPHE model of Aymard et al. (2012), over cell age and maturity."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.base import Model, check_follicles
from follijax.models.parameters import Parameter, parameter

OverMaturity = Float[Array, "follicle point"]
# from, to, and density; their mass is 1
_FIRST_STEPS = (
    (0.05, 0.1, 8.0),
    (0.1, 0.15, 7.0),
    (0.15, 0.2, 5.0),
)


class AgeSisyphe(Model):
    """The original SISYPHE model, whose cells age through their cycle, divide and mature.

        ∂ₜφ + ∂ₐ(vφ) + ∂ₘ(gφ) = −λφ
        U = U_m + (1 − U_m) / (1 + exp(c (Σ sᵢ − M)))      u = U min(b₁ + exp(b₂ s) / b₃, 1)
        h = τ [−m² + (c₁ m + c₂)(1 − exp(−u/ū))]           ℓ = K exp(−((m − m_s)/w)²) (1 − U)

    | phase          | where                | v         | g | λ |
    |----------------|----------------------|-----------|---|---|
    | G1             | m < m_s, a mod 1 < ½ | γ₁ u + γ₂ | h | ℓ |
    | S and M        | m < m_s, a mod 1 ≥ ½ | 1         | 0 | 0 |
    | differentiated | m > m_s              | 1         | h | ℓ |

    The flux vφ doubles from M into G1, and cells cross m_s only where a mod 1 < ½. The defaults are
    those of Aymard et al. (2012), in arbitrary units. The arguments up to `b3` have a value for
    each follicle.

    Args:
        x0: the initial number of cells.
        gamma1: γ₁, the effect of FSH on ageing in G1.
        gamma2: γ₂, that ageing without FSH.
        tau: τ, the speed of maturation.
        c1: c₁ in h.
        c2: c₂ in h.
        u_bar: ū, the FSH at which maturation saturates.
        k: K, the highest death rate.
        width: w, the width of the vulnerable maturities.
        b1: b₁ in the local FSH u.
        b2: b₂ in u.
        b3: b₃ in u.
        m_s: the maturity at which cells leave their cycle.
        u_min: U_m, the lowest FSH.
        c: the steepness of the feedback on FSH.
        s_half: M, the summed maturity that halves FSH.
        ovulation_threshold: ovulation is when ∫ Σ sᵢ dt passes this.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> fj.simulate(fj.AgeSisyphe(x0=[1.0]), [0.0, 1.0], cells=32).density.shape
        (2, 1, 8, 32)
    """

    x0: Parameter[PerFollicle] = parameter(
        default=(1.0,), per_follicle=True, fit=None, meaning="initial mass of cells"
    )
    gamma1: Parameter[PerFollicle] = parameter(
        default=4.0, per_follicle=True, closed=True, fit=None, meaning="how FSH speeds G1"
    )
    gamma2: Parameter[PerFollicle] = parameter(
        default=1.2, per_follicle=True, fit=None, meaning="speed of G1 without FSH"
    )
    tau: Parameter[PerFollicle] = parameter(
        default=1.0, per_follicle=True, closed=True, fit=None, meaning="rate of maturation"
    )
    c1: Parameter[PerFollicle] = parameter(default=0.68, per_follicle=True, closed=True, fit=None)
    c2: Parameter[PerFollicle] = parameter(default=0.08, per_follicle=True, closed=True, fit=None)
    u_bar: Parameter[PerFollicle] = parameter(
        default=0.02, per_follicle=True, fit=None, meaning="FSH that saturates maturation"
    )
    k: Parameter[PerFollicle] = parameter(
        default=6.0, per_follicle=True, closed=True, fit=None, meaning="highest rate of cell death"
    )
    width: Parameter[PerFollicle] = parameter(
        default=0.02, per_follicle=True, fit=None, meaning="of the vulnerable zone"
    )
    b1: Parameter[PerFollicle] = parameter(
        default=0.08, per_follicle=True, fit=None, meaning="share of FSH that any follicle gets"
    )
    b2: Parameter[PerFollicle] = parameter(default=2.25, per_follicle=True, closed=True, fit=None)
    b3: Parameter[PerFollicle] = parameter(default=1450.0, per_follicle=True, fit=None)
    m_s: Parameter[Scalar] = parameter(
        0.0, 1.0, default=0.3, fit=None, meaning="maturity at which cells leave the cycle"
    )
    u_min: Parameter[Scalar] = parameter(
        0.0, 1.0, default=0.075, closed=True, fit=None, meaning="lowest FSH"
    )
    c: Parameter[Scalar] = parameter(
        default=2.0, closed=True, fit=None, meaning="steepness of the fall of FSH"
    )
    s_half: Parameter[Scalar] = parameter(
        default=4.5, fit=None, meaning="summed maturity at which FSH has fallen halfway"
    )
    ovulation_threshold: Parameter[Scalar] = parameter(
        default=15.0, fit=None, meaning="integral of the summed maturity at ovulation"
    )

    structured_by: ClassVar[tuple[str, ...]] = ("age", "maturity")

    def __check_init__(self) -> None:
        check_follicles(self)

    def fsh(self, s: PerFollicle) -> Scalar:
        """U = U_m + (1 − U_m) / (1 + exp(c (Σ sᵢ − M)))."""
        unsuppressed = jax.nn.sigmoid(self.c * (self.s_half - jnp.sum(s)))
        return self.u_min + (1 - self.u_min) * unsuppressed

    def local_fsh(self, s: PerFollicle) -> PerFollicle:
        """uᵢ = U min(b₁ + exp(b₂ sᵢ) / b₃, 1)."""
        # The share is cut at 1 anyway, so the cap on the exponent only prevents an overflow.
        exponent = jnp.minimum(self.b2 * s - jnp.log(self.b3), 1)
        share = jnp.minimum(self.b1 + jnp.exp(exponent), 1)
        return self.fsh(s) * share

    def ageing_in_g1(self, s: PerFollicle) -> PerFollicle:
        return self.gamma1 * self.local_fsh(s) + self.gamma2

    def maturation(self, s: PerFollicle, m: Float[Array, "1 point"]) -> OverMaturity:
        """h = τ [−m² + (c₁ m + c₂)(1 − exp(−uᵢ/ū))]."""
        drive = -jnp.expm1(-self.local_fsh(s) / self.u_bar)
        response = self.c1[:, None] * m + self.c2[:, None]
        return self.tau[:, None] * (response * drive[:, None] - m**2)

    def vulnerability(self, edges: Float[Array, "1 edge"]) -> OverMaturity:
        """ℓ / (1 − U) = K exp(−((m − m_s)/w)²), averaged between the edges."""
        integral = jax.scipy.special.erf((edges - self.m_s) / self.width[:, None])
        scale = self.k * self.width * jnp.sqrt(jnp.pi) / 2
        return scale[:, None] * jnp.diff(integral) / jnp.diff(edges)

    def initial_mass_below(self, m: Float[Array, "1 point"]) -> OverMaturity:
        """Cells begin evenly spread over age, on three steps of maturity from 0.05 to 0.2."""
        share = jnp.zeros_like(m)
        for low, high, height in _FIRST_STEPS:
            share += height * (jnp.clip(m, low, high) - low)
        return self.x0[:, None] * share
