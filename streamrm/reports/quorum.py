"""What time it is, by a vote of the stations' own clocks.

The majority's time is the latest that more than half of the voters have reached. A station votes until a
whole round passes without it. Rounds are measured in the stations' steps from one window to the next, which
a wrong clock takes at the right rate too.

A closed window cannot be taken back, so a leap of the majority is believed only once it has lasted, unless
the receiver's clock bears it out. Even then the majority may return to the time that it skipped.
"""

from itertools import dropwhile, pairwise, takewhile

import msgspec

from streamrm.limits import MAX_STATIONS
from streamrm.reports.records import Feed
from streamrm.times import NS_PER_S

CLOCK_TOLERANCE_NS = 30 * NS_PER_S
_ROUND_STEPS = 3  # for each voter, and the lateness allowance on top
_LONE_ROUND_STRETCH = 4  # one voter's steps end a round too, when they are so many times as many
_BACKLOG_STEP = 0.1  # a station that sends its backlog is little evidence that the others have gone
_CHORUS = 3  # so many stations in step outweigh one that is far ahead
_FEW_VOTERS = 10  # among fewer, each new voter has the vote counted again
_LEAP_TRIAL_NS = 300 * NS_PER_S  # for which a leap must last to be believed
_MENDING_NS = 600 * NS_PER_S  # for which stations may be off the air while their clocks are set right


class Voter(msgspec.Struct, array_like=True, gc=False):
    """One station's clock, as the vote knows it."""

    time_ns: int  # of its last report
    live: bool  # that report agreed with the receiver's clock
    stepped_ns: int | None  # the receiver's clock at its last step
    steps: float = 0.0  # in this round
    heard: bool = True  # in this round
    round_time_ns: int | None = None  # its time when this round began
    fast: bool = False  # it stayed ahead while the majority went on reporting


class Ballot(msgspec.Struct):
    """All that the vote remembers."""

    voters: dict[str, Voter] = {}  # the last heard comes last
    majority_ns: int = 0
    started: bool = False  # enough stations have been heard to trust the majority
    rounds: int = 0
    steps: float = 0.0
    last_stepper: str = ""
    leap_ns: tuple[int, int] | None = None  # from and to, while the majority's leap is on trial
    heard_ns: int | None = None  # the receiver's clock at the last report near the believed time
    behind: dict[str, int] = {}  # the times of voters whose last report was outvoted as too early


class Quorum:
    """One feed's vote on the time. It changes its `ballot` in place."""

    def __init__(self, feed: Feed, ballot: Ballot) -> None:
        self.ballot = ballot
        self._listed = len(feed.stations)
        self._window_ns = feed.config.window_ns
        self._lateness_ns = round(feed.config.lateness_s * NS_PER_S)
        self._round_steps = _ROUND_STEPS + self._lateness_ns / self._window_ns
        self._allowance_ns = self._lateness_ns + self._window_ns
        self.horizon_ns = self._allowance_ns + CLOCK_TOLERANCE_NS
        self._received_ns: int | None = None  # of the report that is being counted
        self.went_back = False
        self._aim()

    @property
    def believed_ns(self) -> int:
        """The majority's time, or what it was before a leap that is still on trial."""
        return self.ballot.leap_ns[0] if self.ballot.leap_ns else self.ballot.majority_ns

    @property
    def closable_ns(self) -> int:
        """Windows that end by this time may close."""
        return self.believed_ns - self._lateness_ns

    def vote(self, station: str, time_ns: int, received_ns: int | None) -> bool:
        """Takes a station's newest report. True when the majority's time or the round may have changed."""
        ballot, voters = self.ballot, self.ballot.voters
        live = received_ns is not None and abs(received_ns - time_ns) < CLOCK_TOLERANCE_NS
        if received_ns is not None and abs(time_ns - self.believed_ns) <= self.horizon_ns:
            ballot.heard_ns = received_ns
        self._received_ns = received_ns
        if ballot.behind:
            ballot.behind.pop(station, None)
        voter = voters.pop(station, None)
        if voter is None:
            return len(voters) < MAX_STATIONS and self._join(station, Voter(time_ns, live, received_ns))
        voters[station] = voter
        before_ns = voter.time_ns
        voter.time_ns, voter.live, voter.heard = time_ns, live, True
        self._beyond += (time_ns >= self._target_ns) - (before_ns >= self._target_ns)
        stepped = time_ns // self._window_ns > before_ns // self._window_ns
        round_over = stepped and self._step(station, voter, received_ns)
        if not (round_over or len(voters) <= 2 or 2 * self._beyond > len(voters)):
            return False
        if len(voters) == 1 and time_ns - before_ns > self.horizon_ns:
            self._move(before_ns)  # nobody can second a lone station's leap, but its next report
        else:
            self._count()
        ballot.started |= round_over or self._listed == 1
        if round_over:
            self._begin_round()
        return True

    def abstain(self) -> None:
        """A late report has no vote, but it shows that the last voter is not alone in sending."""
        self.ballot.last_stepper = ""

    def undoes_leap(self, skipped_ns: tuple[int, int], time_ns: int, received_ns: int | None) -> bool:
        """Whether it would be about that time now, had the clocks not skipped from the one time to the other.

        If the receiver's clock bears the leap out, it was an outage, and the report is from a backlog.
        """
        if received_ns is not None and abs(received_ns - self.believed_ns) <= self.horizon_ns:
            return False
        first_ns, last_ns = skipped_ns
        off_ns = time_ns - (self.believed_ns - (last_ns - first_ns))
        return first_ns <= time_ns < last_ns - self.horizon_ns and -self.horizon_ns <= off_ns <= _MENDING_NS

    def dissent(self, station: str, time_ns: int) -> bool:
        """Takes a report far behind the majority, but of a time that has no closed window.

        True when most voters have sent one: the clocks were ahead together, and the time is now theirs.
        """
        ballot = self.ballot
        if station not in ballot.voters:
            return False
        ballot.behind[station] = time_ns
        if 2 * len(ballot.behind) <= len(ballot.voters):
            return False
        agreeing = {name: ns for name, ns in ballot.behind.items() if abs(ns - time_ns) <= self.horizon_ns}
        ballot.behind = {}
        if 2 * len(agreeing) <= len(ballot.voters):
            return False
        for name, own_ns in agreeing.items():
            ballot.voters[name].time_ns, ballot.voters[name].live = own_ns, False
        self.went_back = True
        self._count()
        return True

    def believe(self) -> None:
        """Ends a leap's trial."""
        self.ballot.leap_ns = None

    def slow_clocks(self) -> tuple[set[str], set[str]]:
        """The stations far behind a majority that agrees, and those of them heard after one of it."""
        voters, agreeing = self.ballot.voters, self._agreeing()
        limit_ns = self.ballot.majority_ns - self.horizon_ns
        slow = {name for name, voter in voters.items() if agreeing and voter.time_ns < limit_ns}
        return slow, slow.intersection(dropwhile(lambda name: name not in agreeing, voters))

    def reached_at_silence_ns(self, *, final: bool) -> int:
        """The latest time that can be believed when no more reports come."""
        self._count()
        self.believe()
        limit_ns = self.ballot.majority_ns + self.horizon_ns
        trusted = [voter for voter in self.ballot.voters.values() if not voter.fast]
        believed_ns = [voter.time_ns for voter in trusted if voter.time_ns <= limit_ns or voter.live]
        # Those that leapt ahead, with no other heard since, are back after a gap if a second one agrees.
        leapt_ns = sorted(v.time_ns for v in takewhile(lambda v: v.time_ns > limit_ns, reversed(trusted)))
        believed_ns += [later for earlier, later in pairwise(leapt_ns) if later - earlier <= self.horizon_ns]
        if final and len(self._agreeing()) < _CHORUS:
            believed_ns += leapt_ns  # stations that speak now and then have nobody to second them
        return max([self.ballot.majority_ns, *believed_ns])

    def _agreeing(self) -> set[str]:
        """The stations near the majority's time, if they are most of the voters."""
        voters, majority_ns = self.ballot.voters, self.ballot.majority_ns
        near = {name for name, voter in voters.items() if abs(voter.time_ns - majority_ns) <= self.horizon_ns}
        return near if 2 * len(near) > len(voters) else set()

    def _join(self, station: str, voter: Voter) -> bool:
        ballot = self.ballot
        ballot.voters[station] = voter
        self._beyond += voter.time_ns >= self._target_ns
        count = len(ballot.voters)
        most_heard = 0 < self._listed < 2 * count and count >= max(2, min(self._listed, 3))
        starts = most_heard and not ballot.started
        ballot.started |= starts
        # Counting at every power of two keeps the start of a large network from being quadratic.
        if starts or count < _FEW_VOTERS or count.bit_count() == 1 or 2 * self._beyond > count:
            on_trial = ballot.leap_ns
            self._count()
            ballot.leap_ns = on_trial and ballot.leap_ns  # a new voter tips the vote with no clock leaping
            return True
        return False

    def _step(self, station: str, voter: Voter, received_ns: int | None) -> bool:
        """Counts a station's move to a later window. True when that ends the round."""
        ballot = self.ballot
        paced = received_ns is not None and received_ns - (voter.stepped_ns or 0) >= self._window_ns // 2
        voter.steps += 1 if paced else _BACKLOG_STEP
        ballot.steps += 1 if paced or station != ballot.last_stepper else _BACKLOG_STEP
        voter.stepped_ns, ballot.last_stepper = received_ns, station
        expected = len(ballot.voters) if ballot.started else max(len(ballot.voters), self._listed)
        if max(ballot.steps / expected, voter.steps / _LONE_ROUND_STRETCH) < self._round_steps:
            return False
        for silent in [name for name, each in ballot.voters.items() if not each.heard]:
            del ballot.voters[silent]
            ballot.behind.pop(silent, None)
        return True

    def _begin_round(self) -> None:
        self.ballot.rounds += 1
        self.ballot.steps = 0.0
        limit_ns = self.ballot.majority_ns + self._allowance_ns
        for voter in self.ballot.voters.values():
            voter.fast = min(voter.round_time_ns or 0, voter.time_ns) > limit_ns
            voter.round_time_ns, voter.heard, voter.steps = voter.time_ns, False, 0.0

    def _count(self) -> None:
        voters = sorted(self.ballot.voters.values(), key=lambda voter: voter.time_ns)
        if voters:
            lower, upper = voters[(len(voters) - 1) // 2], voters[len(voters) // 2]
            middle = upper if upper.live and not lower.live else lower
            self._move(middle.time_ns, live=middle.live)

    def _move(self, majority_ns: int, *, live: bool = False) -> None:
        ballot = self.ballot
        before_ns, ballot.majority_ns = ballot.majority_ns, majority_ns
        if ballot.leap_ns and majority_ns < before_ns - self.horizon_ns:
            self.went_back, ballot.leap_ns = True, None
        elif ballot.leap_ns and (live or majority_ns - ballot.leap_ns[1] >= _LEAP_TRIAL_NS):
            ballot.leap_ns = None
        leap_ns = majority_ns - before_ns
        if ballot.started and not ballot.leap_ns and leap_ns > self.horizon_ns and not live:
            # After an outage, the receiver has waited about as long as the stations say.
            waited_ns = self._received_ns - ballot.heard_ns if self._received_ns and ballot.heard_ns else 0
            if 2 * waited_ns < leap_ns:
                ballot.leap_ns = before_ns, majority_ns
        self._aim()

    def _aim(self) -> None:
        """Finds the time at which the next window can close, and how many voters are past it."""
        closable_ns = self.ballot.majority_ns - self._lateness_ns
        self._target_ns = (closable_ns // self._window_ns + 1) * self._window_ns + self._lateness_ns
        self._beyond = sum(voter.time_ns >= self._target_ns for voter in self.ballot.voters.values())
