"""The envelope: only what the neighbour sealed for this end opens, and only once."""

import hashlib
import hmac

import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.protocol.datagram import (
    ACK,
    PROBE,
    SEGMENT,
    WHOLE,
    Opener,
    Sealer,
    direction_key,
    open_datagram,
)

KEY = direction_key(b"epoch", 1, 2)
KINDS = st.sampled_from([WHOLE, SEGMENT, ACK, PROBE])
PAYLOADS = st.binary(max_size=40)


def accept(datagram, opener):
    opened = open_datagram(datagram, [opener])
    if opened:
        opener.note(opened.number)
    return opened


def test_the_layout_is_the_documented_one():
    sealer = Sealer(KEY, 4096 + 0xABC)
    sealer.number = 1024 + 5
    key = hmac.digest(b"epoch", b"netqdsg datagram 1 2", "sha256")
    signed = bytes.fromhex("abc405") + b"payload"
    tag = hashlib.blake2s(bytes.fromhex("000000000405") + signed, key=key, digest_size=6)
    assert sealer.seal(SEGMENT, b"payload") == signed + tag.digest()


def test_ends_whose_labels_share_their_low_bits_are_told_apart():
    openers = [Opener(b"%d" % label) for label in range(8200)]
    for label in (0, 3, 4095, 4099, 8195):
        datagram = Sealer(b"%d" % label, label).seal(WHOLE, b"body")
        assert len(datagram) == 4 + 9
        assert open_datagram(datagram, openers) == (label, 0, WHOLE, b"body")


@given(st.binary(max_size=60) | st.binary(max_size=60).map(lambda rest: b"\0" + rest))
def test_junk_does_not_open(junk):
    assert open_datagram(junk, [Opener(KEY)] * 16) is None


@given(KINDS, PAYLOADS)
def test_no_changed_bit_or_length_opens(kind, payload):
    datagram, openers = Sealer(KEY, 0).seal(kind, payload), [Opener(KEY)] * 2
    size, value = len(datagram), int.from_bytes(datagram)
    changed = [(value ^ 1 << bit).to_bytes(size) for bit in range(8 * size)]
    changed += [datagram[:cut] for cut in range(size)] + [datagram + b"\0"]
    assert not any(open_datagram(each, openers) for each in changed)
    assert open_datagram(datagram, openers).kind == kind


@pytest.mark.parametrize(
    "origin", [(b"other", 1, 2), (b"epoch", 2, 1), (b"epoch", 3, 2), (b"epoch", 1, 3)]
)
def test_another_epoch_direction_or_link_does_not_open(origin):
    for kind in (WHOLE, SEGMENT, ACK, PROBE):
        assert not accept(Sealer(direction_key(*origin), 0).seal(kind, b"body"), Opener(KEY))


def test_an_oversized_datagram_does_not_open_though_it_is_authentic():
    assert accept(Sealer(KEY, 0).seal(WHOLE, bytes(1223)), Opener(KEY))
    assert not accept(Sealer(KEY, 0).seal(WHOLE, bytes(1224)), Opener(KEY))


STEPS = st.sampled_from([0, 1, -1, 255, -255, -256, 768, 769, -1024, 5000]) | st.integers(-9, 9)


@given(st.lists(st.tuples(STEPS, st.booleans()), min_size=20, max_size=80))
def test_the_window_agrees_with_a_set_of_all_numbers_seen(steps):
    sealer, opener, seen, highest = Sealer(KEY, 0), Opener(KEY), set(), -1
    for step, probe in steps:
        sealer.number = number = max(highest + step, 0)
        fresh = number not in seen and number > highest - 256
        opened = accept(sealer.seal(PROBE if probe else WHOLE, b""), opener)
        assert bool(opened) == (fresh and (probe or number <= highest + 768))
        if opened:
            assert opened.number == number
            seen.add(number)
            highest = max(seen)


def test_a_replay_does_not_open_when_its_short_number_comes_round_again():
    sealer, opener = Sealer(KEY, 0), Opener(KEY)
    first = sealer.seal(WHOLE, b"first")
    assert accept(first, opener)
    for _ in range(1100):
        assert not accept(first, opener)
        assert accept(sealer.seal(WHOLE, b"later"), opener)
