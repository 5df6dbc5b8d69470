"""Saving a solver between two steps, and taking it up again."""

import numpy as np

from unfringe.model.types import State


class Resumable:
    """Its whole state is the attributes in `saved`: numbers, arrays, lists, or others like it."""

    saved: tuple[str, ...] = ()

    def state(self) -> State:
        """Those attributes as arrays."""
        state: State = {}
        for name in self.saved:
            if isinstance(value := getattr(self, name), Resumable):
                state |= {f"{name}.{inner}": one for inner, one in value.state().items()}
            else:
                state[name] = np.asarray(value)
        return state

    def restore(self, state: State) -> None:
        """Take up copies of them."""
        for name in self.saved:
            if isinstance(value := getattr(self, name), Resumable):
                mine = [key for key in state if key.startswith(f"{name}.")]
                value.restore({key.partition(".")[2]: state[key] for key in mine})
            elif isinstance(value, list):
                setattr(self, name, list(state[name].copy()))
            else:
                setattr(self, name, state[name].copy() if state[name].ndim else state[name].item())
