"""The choice of torch device."""

from __future__ import annotations

import torch

from chordnet.errors import UsageError, suggest


def choose_device(device: str | torch.device | None = None) -> torch.device:
    """Resolve ``auto`` or None to the best device present, and check any other name."""
    if device is None or device == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        chosen = torch.device(device)
        torch.empty(1, device=chosen)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:100]
        names = {"auto", "cpu", "cuda", "mps"} - {str(device).split(":")[0]}
        raise UsageError(f"device {str(device)!r} cannot be used here ({cause}).{suggest(device, names)}") from None
    return chosen
