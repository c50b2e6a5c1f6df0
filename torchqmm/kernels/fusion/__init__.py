"""Turn a function of plain torch into one GPU kernel, so that a pass is written only once.

`tracing` follows the function and builds a `graph`, `source` writes a Triton kernel for that, and
`triton_fused` launches it. `fused` is the decorator that ties them together.

`torch.compile` fuses passes too. This does much less, and what it does suits a solver's iteration:

- A pass, its sums over each item, and the arithmetic on those sums are one launch, and the sums
  are added in float64 in a fixed order. By default, Inductor splits a large sum into several
  kernels.
- Sizes, strides and real numbers are arguments of the kernel, so a new slab or a new continuation
  step seldom compiles anything. `torch.compile` specializes on them at first, and gives a function
  up after eight compilations.
- Its kernels run in Triton's interpreter, so the tests check their results and count their
  launches without a GPU.
- It needs neither Dynamo nor Inductor, which take seconds to import.

The two have not been timed against each other, since none of this has run on a GPU.
"""
