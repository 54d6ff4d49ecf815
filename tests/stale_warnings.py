"""A pytest plugin for `may_warn`: it lets the named warnings pass, and fails the run if one of them never came.

An entry is stale if no case of its test raised it. That can be judged only when every case has run and passed, so a run
that selects tests by name or keyword does not judge.
"""

import re
import warnings
from collections import defaultdict

import pytest

allowed, seen, incomplete = defaultdict(set), defaultdict(set), set()


def pytest_configure(config):
    config.addinivalue_line("markers", "may_warn(*phrases): let the package's warnings with these phrases pass")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _allowing(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _allowing(item))


def _allowing(item):
    phrases = [phrase for mark in item.iter_markers("may_warn") for phrase in mark.args]
    if not phrases:
        return (yield)
    from mpecdemand import EstimationWarning

    with warnings.catch_warnings(record=True) as caught:
        for phrase in phrases:
            warnings.filterwarnings("always", f".*{phrase}", EstimationWarning)
        try:
            return (yield)
        finally:
            raised = [p for p in phrases if any(re.match(f".*{p}", str(w.message), re.IGNORECASE) for w in caught)]
            # A test's properties reach the controller when the tests run in several processes.
            item.user_properties.append(("may_warn", [phrases, raised]))


def pytest_runtest_logreport(report):
    test = report.nodeid.partition("[")[0]
    if not report.passed:
        incomplete.add(test)
    for phrases, raised in (value for name, value in report.user_properties if name == "may_warn"):
        allowed[test].update(phrases)
        seen[test].update(raised)


def stale_entries(config):
    selective = config.option.keyword or config.option.markexpr or any("::" in argument for argument in config.args)
    if selective or config.option.lf or config.option.deselect or hasattr(config, "workerinput"):
        return {}
    unseen = {test: sorted(phrases - seen[test]) for test, phrases in allowed.items() if test not in incomplete}
    return {test: phrases for test, phrases in unseen.items() if phrases}


def pytest_sessionfinish(session):
    if session.exitstatus == pytest.ExitCode.OK and stale_entries(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    for test, phrases in stale_entries(config).items():
        terminalreporter.write_line(f"STALE may_warn in {test}: no case warned of {phrases}", red=True)
