"""Starting a run in a folder, and replacing the run that is there without ever losing both.

A run that overwrites another is built in the subfolder ``.successor``, so the old one stays whole and usable meanwhile. When
it is complete, one rename to ``.successor-ready`` decides the matter. Its files then take the old ones' places, in steps that can
be repeated, so whoever opens the folder after a crash finishes them.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchgal import ranks
from torchgal.errors import InputError
from torchgal.store.folder import CHECKPOINT, LOCK, NAMES, POLICY, RUN, RunFolder
from torchgal.store.writing import WriteError, writing_to

_SUCCESSOR, _READY = ".successor", ".successor-ready"
_SET_ASIDE = ".replaced"
"""Where version 0.1.0 kept the old run while it overwrote."""


def _inside(folder: RunFolder, name: str) -> RunFolder:
    return RunFolder(folder.path / name, folder.config)


def successor(folder: RunFolder) -> RunFolder | None:
    """Return the unfinished run that is to replace the one in ``folder``, if there is one."""
    draft = _inside(folder, _SUCCESSOR)
    return draft if draft.has(RUN) else None


def check_free(folder: RunFolder, resume: bool, overwrite: bool) -> None:
    """Refuse to start a run on top of another, unless asked; and on top of other people's files, even if asked."""
    path = folder.path
    if resume and overwrite:
        raise InputError("resume goes on with a run and overwrite discards it; choose one")
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; a run needs a folder")
    if folder.claimed or _half_replaced(folder):  # ``claim`` looks for itself, once the folder is in order
        return
    if not folder.is_run():
        if clash := [name for name in (*NAMES, _SUCCESSOR, _READY) if folder.has(name)]:
            raise InputError(f"{path} is not a run folder, but holds {clash[0]}; choose another folder")
        return
    if overwrite:
        return
    folder.describe()
    if resume and (successor(folder) or folder.has(POLICY) or folder.has(CHECKPOINT)):
        return
    if successor(folder):
        raise InputError(
            f"{path} holds a run, and an unfinished run that is to replace it; go on with resume, or start again with "
            "overwrite"
        )
    if folder.has(POLICY):
        raise InputError(f"{path} holds a finished run; choose another folder, or replace it with overwrite")
    if folder.has(CHECKPOINT):
        raise InputError(f"{path} holds an unfinished run; go on with resume, or discard it with overwrite")
    if folder.holds_work():
        raise InputError(f"{path} holds the results of a run; choose another folder, or replace them with overwrite")


@contextmanager
def claim(folder: RunFolder, resume: bool, overwrite: bool) -> Iterator[RunFolder]:
    """Lock ``folder``, and yield where to write a run. An old run is replaced only if the block ends without error.

    Claiming what this yields changes nothing, so the command can hold the claim over training and evaluation both.
    """
    if folder.claimed:
        yield folder
        return
    check_free(folder, resume, overwrite)
    is_new = not folder.path.exists()
    try:
        with folder.locked(), _draft(folder, resume, overwrite) as draft:
            yield draft
    finally:
        with suppress(OSError):
            if is_new and ranks.leads() and {path.name for path in folder.path.iterdir()} <= {LOCK}:
                (folder.path / LOCK).unlink(missing_ok=True)
                folder.path.rmdir()


@contextmanager
def _draft(folder: RunFolder, resume: bool, overwrite: bool) -> Iterator[RunFolder]:
    if ranks.leads():
        _put_in_order(folder)
    _wait_for_all_ranks()
    check_free(folder, resume, overwrite)  # another run may have ended there since the first look
    replaces = successor(folder) is not None or (overwrite and folder.holds_work())
    draft = _inside(folder, _SUCCESSOR) if replaces else RunFolder(folder.path, folder.config)
    starts, draft.claimed = not (resume and draft.has(RUN)), True
    _wait_for_all_ranks()
    try:
        if starts:
            draft.begin()
        _wait_for_all_ranks()
        yield draft
    except InputError as error:
        if starts and ranks.leads() and not _worth_resuming(draft, replaces, error):
            with suppress(WriteError):  # the first error is the one to tell
                _discard(draft, with_folder=replaces)
        raise
    if replaces and ranks.leads():
        with writing_to(folder.path):
            draft.path.rename(folder.path / _READY)
        _put_in_order(folder)
    _wait_for_all_ranks()


def _wait_for_all_ranks() -> None:
    ranks.agree(True)


def _worth_resuming(draft: RunFolder, replaces: bool, error: InputError) -> bool:
    """Say whether a failed run stays. A replacement whose training refused its input would only fail again."""
    if replaces and not isinstance(error, WriteError):
        return draft.has(POLICY)
    return draft.holds_work()


def _discard(run: RunFolder, with_folder: bool) -> None:
    run.clear()
    with writing_to(run.path):
        (run.path / RUN).unlink(missing_ok=True)
    if with_folder:
        with suppress(OSError):
            run.path.rmdir()


def recover(folder: RunFolder) -> None:
    """Finish or undo a replacement that a crash cut short, so that the folder holds one whole run."""
    if _half_replaced(folder):
        with folder.locked():
            if ranks.leads():
                _put_in_order(folder)


def _half_replaced(folder: RunFolder) -> bool:
    return _is_ready(folder) or _is_set_aside(folder)


def _is_ready(folder: RunFolder) -> bool:
    return folder.has(_READY) and (_inside(folder, _READY).is_run() or folder.is_run())


def _is_set_aside(folder: RunFolder) -> bool:
    """Say whether version 0.1.0 set a run aside for a successor that never got as far as a policy."""
    old = _inside(folder, _SET_ASIDE)
    return old.is_run() and (not folder.has(RUN) or (old.holds_work() and not folder.has(POLICY)))


def _put_in_order(folder: RunFolder) -> None:
    with writing_to(folder.path):
        if _is_set_aside(folder):
            _bring_back(folder)
        if _is_ready(folder):
            _promote(folder)


def _promote(folder: RunFolder) -> None:
    """Put the complete run in the old one's place. Its ``run.json`` moves first, to show that the old files are gone."""
    ready, superseded = _inside(folder, _READY), _inside(folder, _SET_ASIDE)
    if ready.has(RUN):
        if superseded.is_run():
            _discard(superseded, with_folder=True)
        folder.clear()
        (ready.path / RUN).replace(folder.path / RUN)
    _move_all(ready, folder)


def _bring_back(folder: RunFolder) -> None:
    """Make the run that was set aside the folder's own again, and the unfinished one its successor."""
    if folder.has(RUN):
        _move([*folder.own_files(), folder.path / RUN], folder, _inside(folder, _SUCCESSOR))
    folder.drop_empty_subfolders()
    _move_all(_inside(folder, _SET_ASIDE), folder)


def _move_all(origin: RunFolder, target: RunFolder) -> None:
    """Move a run, with what users put in it, and drop its folder. ``run.json`` moves last, to show that all is done."""
    paths = sorted(origin.path.rglob("*"), key=lambda path: path == origin.path / RUN)
    _move([path for path in paths if path.is_symlink() or not path.is_dir()], origin, target)
    for emptied in [*sorted(origin.path.rglob("*"), reverse=True), origin.path]:
        emptied.rmdir()


def _move(files: Iterable[Path], origin: RunFolder, target: RunFolder) -> None:
    """Move files to the same names in another folder, and replace none there."""
    for file in files:
        place = target.path / file.relative_to(origin.path)
        place.parent.mkdir(parents=True, exist_ok=True)
        while os.path.lexists(place):
            place = place.with_name(f"{place.name}~")
        shutil.move(file, place)
