"""How often an evidence report's data replays to its claim, over the sightings of an archive.

Example: python -m benchmarks.evidence build/kills/streamrm.toml
"""

import argparse
from collections import Counter
from pathlib import Path

from streamrm.config.load import load_config
from streamrm.radiomap.period import ALL_TIME
from streamrm.service.evidence.bundle import encode_bundle
from streamrm.service.evidence.case import gather_case
from streamrm.service.evidence.verify import verify_bundle
from streamrm.service.storage.loading import load_feed, stored_history


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path, help="of a service with one feed")
    path = parser.parse_args().config
    config, tried, agreed = load_config(path), Counter(), Counter()
    with stored_history(config, None) as history:
        feed = load_feed(config, history.name, str(path))
        for sighting in history.sightings(feed):
            case = gather_case(history, feed, sighting.id, None, ALL_TIME)
            if case.reports_period.start_ns <= history.extent().start_ns:
                continue  # its replay would start where the service did, and so prove nothing
            comparisons = verify_bundle(encode_bundle(case), sighting.id)
            sure = (
                max(sighting.probability, sighting.unlisted_probability)
                >= feed.config.alerts.sure_probability
            )
            tried[sure] += 1
            agreed[sure] += all(each.agrees for each in comparisons)
            print(
                sighting.id,
                *(f"{each.claimed} | {each.replayed}" for each in comparisons),
                sep=" || ",
                flush=True,
            )
    print(f"Agreed: {agreed[True]} of {tried[True]} sure, and {agreed[False]} of {tried[False]} others")


if __name__ == "__main__":
    main()
