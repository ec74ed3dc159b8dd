"""The process that computes. It is apart from the server, since only a process can be stopped
at any point, in the compiler too, and since a model that exhausts it must not close the page."""

import faulthandler
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Self

from epiplume.errors import ComputationError, InputError
from epiplume.present.explore.drawing import Drawing, Question
from epiplume.present.explore.setup import Setup

_START = 60  # seconds that a new process may take to load


class Worker:
    """The server's end. It asks one question at a time, and replaces a process that has ended."""

    def __init__(self, setup: Setup, time_limit: float) -> None:
        self.setup, self.last_drawn, self._limit = setup, setup.text, time_limit
        self._turn = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._reason, self._closed = "", False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def check(self) -> None:
        """Draws the first picture, so that a mistake in the options shows where they were given."""
        answer = json.loads(self.ask(Question(self.setup.text, released=self.setup.released)))
        if "error" in answer:
            raise (InputError if answer.get("mistake") else ComputationError)(answer["error"])

    def ask(self, question: Question) -> bytes:
        """The answer, as JSON."""
        if not self._turn.acquire(timeout=self._limit):
            return _failure("the server is busy with another page. Try again.")
        try:
            return self._ask(question)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._discard()
            return _failure(self._reason or "the computation crashed; the terminal may say why")
        finally:
            self._turn.release()

    def _ask(self, question: Question) -> bytes:
        if self._closed:
            return _failure("the server is closing")
        if self._process is None or self._reason:
            self._discard()
            self._reason, self._process = "", _start()
            self._exchange((self.setup, self._limit), _START)
        drawn, answer = self._exchange(question, self._limit)
        self.last_drawn = question.text if drawn else self.last_drawn
        return answer

    def _exchange(self, message: object, limit: float) -> tuple[bool, bytes]:
        process = self._process
        assert process and process.stdin and process.stdout
        late = (
            f"the picture took longer than the limit of {limit:g} s. Simplify the model, or start "
            "again with fewer --samples or a longer --time-limit."
        )
        timer = threading.Timer(limit, self._end, [late])
        timer.start()
        try:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
            reply: tuple[bool, bytes] = pickle.load(process.stdout)
            return reply
        finally:
            timer.cancel()

    def interrupt(self) -> None:
        if self._turn.locked():
            self._end("the picture was stopped")

    def close(self) -> None:
        self._closed = True
        self.interrupt()
        with self._turn:
            self._discard()

    def _end(self, reason: str) -> None:
        if process := self._process:
            self._reason = reason
            process.kill()

    def _discard(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            with suppress(OSError), process:  # which closes its pipes
                pass
            process.wait()


def _failure(text: str) -> bytes:
    return json.dumps({"error": text, "line": None}).encode()


def _start() -> subprocess.Popen[bytes]:
    # Not multiprocessing, which would run the user's script again.
    command = [sys.executable, "-P", "-c", f"from {__name__} import work; work()"]
    paths = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | paths)


def work() -> None:
    """The other end. It lasts until the server closes its input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    questions, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with suppress(EOFError, BrokenPipeError):
        setup, limit = pickle.load(questions)
        drawing, reply = Drawing(setup), (False, b"")
        while True:
            pickle.dump(reply, answers)
            answers.flush()
            question = pickle.load(questions)
            faulthandler.dump_traceback_later(limit + _START, exit=True)  # if the server has gone
            try:
                answer = drawing.answer(question)
                reply = "panels" in answer, json.dumps(answer).encode()
            except MemoryError:
                reply = False, _failure("there is not enough memory for this model")
            faulthandler.cancel_dump_traceback_later()
