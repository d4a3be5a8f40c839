from collections import Counter

from pytest import fixture

from gateclosure.iso.operation.operator import Operator


@fixture
def cleared(monkeypatch):
    """How often each stage's gates are cleared."""
    counts, clear = Counter(), Operator.clear

    def counted(operator, gate, submissions):
        counts[gate.stage.name] += 1
        return clear(operator, gate, submissions)

    monkeypatch.setattr(Operator, "clear", counted)
    return counts
