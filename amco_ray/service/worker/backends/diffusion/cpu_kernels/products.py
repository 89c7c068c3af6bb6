"""Matrix products by oneDNN, to which torch has no public way for float32."""

import torch


def product(
    rows: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    """As `functional.linear`. oneDNN is quick only if the weight is contiguous."""
    return torch.ops.mkldnn._linear_pointwise(rows, weight.contiguous(), bias, "none", [], "")


# The compiler calls an operator as it is. It would take oneDNN's own to have a packed weight.
linear = torch.library.custom_op("amco_ray::linear", product, mutates_args=())


@linear.register_fake
def _empty_result(
    rows: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    return rows.new_empty(*rows.shape[:-1], len(weight))
