"""Pictures of a policy, and the page on which someone signs its number off."""

from torchgal.report.page import write_report

__all__ = ["write_report"]
