"""Prometheus metrics. Names and labels are public."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)


class _OnScrape(Collector):
    def __init__(self, families: Callable[[], Iterable[Metric]]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families()


def make_registry(families: Callable[[], Iterable[Metric]]) -> CollectorRegistry:
    """A registry of its own, since the demo runs several homes in one process."""
    registry = CollectorRegistry()
    registry.register(_OnScrape(families))
    ProcessCollector(registry=registry)
    return registry


def seconds_histogram(registry: CollectorRegistry, name: str, meaning: str) -> Histogram:
    return Histogram(name, meaning, buckets=_BUCKETS_S, registry=registry)


def counter(name: str, meaning: str, count: int) -> Metric:
    return CounterMetricFamily(name, meaning, count)


def counter_by_cause(name: str, meaning: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=["cause"])
    for cause, count in counts.items():
        family.add_metric([cause], count)
    return family


def problem_gauge(
    name: str, problems: Mapping[str, str | None], meaning: str = "1 while this part has a problem."
) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=["part"])
    for part, problem in problems.items():
        family.add_metric([part], problem is not None)
    return family


def gauges(*rows: tuple[str, str, float | None]) -> Iterator[Metric]:
    """From (name, meaning, value). An unknown value has no sample."""
    return (GaugeMetricFamily(name, meaning, value) for name, meaning, value in rows if value is not None)


def watts(power_kw: float | None) -> float | None:
    return None if power_kw is None else round(1000 * power_kw, 3)
