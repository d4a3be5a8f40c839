"""Where a run stands in its calendar."""

from collections import deque

from gateclosure.iso.design.gates import Calendar, Gate


class GateQueue:
    """The gates still to close. Unlike a generator, it can be copied and saved."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        # By day, in order: those that are under way, and the next.
        self._left: dict[int, deque[Gate]] = {}
        self._lay(calendar.days[0])

    def first(self) -> Gate | None:
        """At the same minute, the earlier day goes first."""
        heads = (gates[0] for gates in self._left.values() if gates)
        return min(heads, key=lambda gate: gate.minute, default=None)

    def days_ended_by(self, gate: Gate) -> list[int]:
        """Days are settled in order, even if tomorrow's only gate closes before today's last."""
        ended = []
        for day, gates in self._left.items():
            left_after = len(gates) - 1 if day == gate.day else len(gates)
            if left_after > 0:
                break
            ended.append(day)
        return ended

    def close(self, gate: Gate) -> None:
        ended = self.days_ended_by(gate)
        self._left[gate.day].popleft()
        for day in ended:
            del self._left[day]
        if gate.opens_day:
            self._lay(gate.day + 1)

    def lay_again(self) -> None:
        """For a queue that was saved by a run of more or fewer days than its calendar has."""
        saved, self._left = self._left, {}
        for day, left in saved.items():
            self._lay(day)
            while len(self._left.get(day, ())) > len(left):
                if self._left[day].popleft().opens_day:
                    self._lay(day + 1)

    def _lay(self, day: int) -> None:
        if day in self._calendar.days:
            self._left[day] = deque(self._calendar.gates_of(day))
