"""Adam for the small networks that are trained on the way. Making a torch optimiser imports the compiler, for seconds."""

import torch
from torch import Tensor


class Adam:
    """Holds ``tensors`` as views of one vector, so that a step is a handful of operations."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        self._vector = torch.cat([tensor.flatten() for tensor in tensors.values()]).to(device)
        parts = self._vector.split([tensor.numel() for tensor in tensors.values()])
        self.tensors = {
            name: part.view_as(tensors[name]).detach().requires_grad_()
            for name, part in zip(tensors, parts, strict=True)
        }
        self._mean, self._square, self._steps = torch.zeros_like(self._vector), torch.zeros_like(self._vector), 0

    def gradient(self, loss: Tensor) -> Tensor:
        parts = torch.autograd.grad(loss, list(self.tensors.values()), materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]).nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)

    def step(self, gradient: Tensor, rate: float) -> None:
        self._steps += 1
        self._mean.lerp_(gradient, 0.1)
        self._square.lerp_(gradient.square(), 0.01)
        spread = (self._square / (1 - 0.99**self._steps)).sqrt_().add_(1e-8)
        self._vector.addcdiv_(self._mean, spread, value=-rate / (1 - 0.9**self._steps))

    def result(self) -> dict[str, Tensor]:
        return {name: tensor.detach().to("cpu", copy=True) for name, tensor in self.tensors.items()}
