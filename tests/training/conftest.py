from contextlib import contextmanager

import pytest

from torchgal.training.recording.journal import Journal


@pytest.fixture
def stopped_after(monkeypatch):
    """Return a context in which training saves a checkpoint after the named step, and is then interrupted."""

    @contextmanager
    def stopping(step):
        put = Journal.put

        def put_and_stop(journal, name, result):
            put(journal, name, result)
            if name == step:
                journal.save()
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Journal, "put", put_and_stop)
            yield

    return stopping
