"""Estimating other people's work from the length of a server's queue."""

from amco_ray.service.comfy.backlog import OthersBacklog

GUESS_S = 4.0


def after(*lengths_and_times):
    backlog = OthersBacklog()
    for length, now in lengths_and_times:
        backlog.on_queue_length(length, now)
    return backlog


def test_an_empty_queue_is_no_backlog():
    assert after((1, 0), (0, 9)).backlog_s(GUESS_S, now=20) == 0


def test_until_a_prompt_has_ended_each_takes_the_guess():
    assert after((1, 100), (3, 100.5)).backlog_s(GUESS_S, now=101) == 3 + 4 + 4


def test_an_overdue_prompt_needs_as_long_again_as_it_has_overrun():
    assert after((2, 100)).backlog_s(GUESS_S, now=110) == 6 + 4


def test_prompts_are_taken_to_last_as_long_as_recent_ones():
    assert after((4, 0), (3, 10)).backlog_s(GUESS_S, now=11) == 9 + 10 + 10
    assert after((4, 0), (3, 10), (2, 30)).backlog_s(GUESS_S, now=31) == 14 + 15


def test_idle_time_and_cached_prompts_teach_nothing():
    backlog = after((0, 0), (3, 50), (2, 60), (1, 60.01))
    assert backlog.backlog_s(GUESS_S, now=60.01) == 10


def test_clearing_the_queue_neither_teaches_nor_ends_the_running_prompt():
    assert after((5, 0), (1, 3)).backlog_s(GUESS_S, now=3) == 1


def test_our_own_prompt_is_neither_counted_nor_learned_from():
    backlog = after((1, 0))
    backlog.ours_is_queued = True
    backlog.on_ours_started(now=0)
    assert backlog.backlog_s(GUESS_S, now=1) == 0
    backlog.on_queue_length(3, now=2)
    assert backlog.backlog_s(GUESS_S, now=50) == 4 + 4
    backlog.on_queue_length(2, now=60)
    backlog.on_ours_ended(now=60)
    backlog.ours_is_queued = False
    assert backlog.backlog_s(GUESS_S, now=61) == 3 + 4


def test_a_running_prompt_that_we_gave_up_is_in_the_way_like_any_other():
    backlog = after((1, 0))
    backlog.on_ours_started(now=0)
    assert backlog.backlog_s(GUESS_S, now=30) == 26


def test_withdrawing_our_waiting_prompt_ends_nobodys_run():
    backlog = after((1, 0), (2, 1))
    backlog.ours_is_leaving = True
    backlog.on_queue_length(1, now=30)
    assert backlog.backlog_s(GUESS_S, now=30) == 26


def test_it_knows_whether_others_ran_between_two_of_ours():
    backlog = OthersBacklog()

    def run_ours():
        backlog.on_queue_length(1, now=0)
        backlog.on_ours_started(now=0)
        backlog.on_queue_length(0, now=0)
        backlog.on_ours_ended(now=0)
        return backlog.ours_follows_others

    assert [run_ours(), run_ours()] == [True, False]  # anything may have run before we connected
    backlog.on_queue_length(1, now=0)
    backlog.on_queue_length(0, now=0)
    assert [run_ours(), run_ours()] == [True, False]
