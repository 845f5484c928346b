"""A large buffer serves as any other tensor does."""

import torch

from torchgal import buffers


def test_a_large_buffer_made_without_autograd_passes_gradients():
    row = torch.ones(buffers.HUGE_FROM // 4, requires_grad=True)
    with torch.no_grad():
        rows = buffers.empty(row, (2, len(row)))
    rows[0], rows[1] = 2 * row, 3 * row
    assert (torch.autograd.grad(rows.sum(), row)[0] == 5).all()
