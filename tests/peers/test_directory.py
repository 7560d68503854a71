"""How peers come to one view of the graph, and when they take it for split."""

import random
from itertools import pairwise

import pytest

from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.peers.directory import LONGEST_NAME, Announcement, Directory


def announcements(walks):
    """In "abc bd", a is linked to b, and b to c and d."""
    links = {frozenset(link) for walk in walks.split() for link in pairwise(walk)}
    names = sorted(set(walks) - {" "})
    return [Announcement(x, 1, 1, [y for y in names if {x, y} in links], True) for x in names]


def directory_of(name, news, expected):
    directory = Directory(name, 1, expected)
    for each in news:
        if each.name == name:
            directory.announce(neighbours=each.neighbours, ready=each.ready, ended=each.ended)
        else:
            directory.hear(each)
    return directory


def after_losing(walks, lost, ended="", never_came=0):
    """The view at a, once the peers that are not `lost` have dropped their links to those."""
    news = announcements(walks)
    directory = directory_of("a", news, len(news) + never_came)
    for each in (each for each in news if each.name not in lost):
        left = [name for name in each.neighbours if name not in lost]
        closed = [name for name in each.neighbours if name in ended]
        if each.name == "a":
            directory.announce(neighbours=left, ended=closed)
        else:
            directory.hear(Announcement(each.name, 2, 1, left, True, ended=closed))
    return directory.view()


def test_all_peers_come_to_one_view_in_whatever_order_they_hear():
    news, chance = announcements("abcde cf"), random.Random(0)
    views = [directory_of(x, chance.sample(news, 6), 6).view() for x in "abcdef"]
    assert len({view.id for view in views}) == 1
    for view in views:
        assert (view.names, view.leader, view.absent) == (list("abcdef"), "c", 0)
        assert view.parents == [1, 2, -1, 2, 3, 2]
        assert view.topology.edges.tolist() == [[0, 1], [1, 2], [2, 3], [2, 5], [3, 4]]


def test_names_that_sort_alike_are_numbered_alike_at_every_peer():
    names = ["7", "07", "a", "A", "site 10", "site 2"]
    news = [Announcement(x, 1, 1, [y for y in names if y != x]) for x in names]
    orders = {tuple(directory_of(name, news, 6).view().names) for name in names}
    assert len(orders) == 1
    (order,) = orders
    assert order.index("site 2") < order.index("site 10")


def test_there_is_no_view_while_only_one_end_has_announced_a_link():
    directory = directory_of("a", announcements("abc")[:2], 3)
    assert directory.view() is None
    assert [each.name for each in directory.connected()] == ["a", "b"]
    directory.hear(Announcement("c", 1, 1, ["b"], ready=False))
    assert not directory.view().ready
    assert directory.listing("b") == {"a", "c"}


def test_only_a_newer_announcement_changes_the_view():
    directory = directory_of("a", announcements("ab"), 2)
    ids = [directory.view().id]
    directory.hear(Announcement("b", 2, 1, ["a"]))
    ids.append(directory.view().id)
    directory.hear(Announcement("b", 1, 1, []))
    assert directory.view().id == ids[1]
    directory.announce()
    assert len({*ids, directory.view().id}) == 3
    assert [each.name for each in directory.news_for({"a": (1, 1), "b": (2, 1)})] == ["a"]


@pytest.mark.parametrize(
    ("walks", "lost", "ended", "never_came", "split"),
    [
        ("abcdea", "c", "c", 0, False),
        ("abcdea", "c", "", 0, False),
        ("abcdea", "cd", "cd", 0, False),
        ("abcdea", "cd", "c", 0, True),
        ("abcdea", "cd", "", 0, True),
        ("ab ac ad ae", "de", "", 0, False),
        ("ab ac ad", "cd", "cd", 0, True),
        ("abcdea", "", "", 1, False),
        ("abcdea", "", "", 2, True),
    ],
)
def test_the_absent_are_lost_only_if_they_are_few_and_cannot_be_linked(
    walks, lost, ended, never_came, split
):
    view = after_losing(walks, lost, ended, never_came)
    assert (view.split, view.missing, view.absent) == (split, list(lost), len(lost) + never_came)
    assert view.unexplained == (lost != ended)


def test_a_peer_that_starts_again_outbids_its_earlier_word():
    directory = Directory("a", 200, 2)
    directory.hear(Announcement("a", 7, 100, ["b"]))
    assert (directory.own.version, directory.own.neighbours) == ((8, 200), [])
    assert not directory.living_namesake


def test_two_running_peers_of_one_name_both_find_out():
    first, second = Directory("a", 100, 3), Directory("a", 200, 3)
    first.announce()
    second.announce()
    for _ in range(2):
        first.hear(second.own)
        second.hear(first.own)
    assert (first.living_namesake, second.living_namesake) == (200, 100)


@pytest.mark.parametrize(
    "fields",
    [
        {"name": "n" * (LONGEST_NAME + 1)},
        {"neighbours": list(map(str, range(300)))},
        {"ended": ["n" * (LONGEST_NAME + 1)]},
        {"unanswered": [""] * 20_000},
        {"neighbours": ["b"]},
        {"neighbours": ["a", "a"]},
        {"serial": -1},
        {"serial": 2**62},
    ],
)
def test_a_bad_announcement_is_refused_and_not_kept(fields):
    directory = Directory("a", 1, 3)
    with pytest.raises(ProtocolError, match="an announcement is"):
        directory.hear(Announcement(**{"name": "b", "serial": 1, "started": 1} | fields))
    assert list(directory.announcements) == ["a"]


def test_it_keeps_a_bounded_number_of_names():
    directory = Directory("a", 1, 3)
    for number in range(258):
        directory.hear(Announcement(str(number), 1, 1))
    with pytest.raises(ProtocolError, match="more than 259 peers"):
        directory.hear(Announcement("one more", 1, 1))
    directory.hear(Announcement("0", 2, 1))
