"""The shapes that signatures share. There are n points of d inputs."""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Pair: TypeAlias = Float[Array, "2"]
Points: TypeAlias = Float[Array, "n d"]
Values: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Covariance: TypeAlias = Float[Array, "n n"]
