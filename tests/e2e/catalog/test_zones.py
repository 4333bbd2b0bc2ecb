"""Three zones of namespaces with Patroni, of which one dies or is cut off. `make test-deploy`."""

import time

import botocore.exceptions
import pytest

from harness import unique_name, wait_until
from harness.paths import can_make_paths
from harness.zone_load import ZoneLoad
from harness.zones import GATEWAYS, made_zones

pytestmark = [pytest.mark.long,
              pytest.mark.skipif(not can_make_paths(), reason="namespaces need root")]

FAILURES = (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError)
TRUST_S = 1  # for which a gateway reads from a primary without a word from its standby
ROLES = {"primary": "Leader", "standby": "Sync Standby", "third": "Replica"}


@pytest.fixture(scope="module")
def running_zones():
    with made_zones("up") as zones:
        yield zones


@pytest.fixture
def zones(running_zones):
    running_zones.wait_whole()
    yield running_zones
    for zone in GATEWAYS:
        running_zones.script("heal", zone)


def zone_of(zones, role):
    zone, = (host[0] for host, held in zones.members().items() if held == ROLES[role])
    return zone


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("fault", ["kill", "partition"])
def test_a_zone_is_lost_and_the_others_fail_no_request(zones, fault, role):
    lost = zone_of(zones, role)
    assert (zones.script("primary").stdout.strip() == lost) == (role == "primary")
    others = set(GATEWAYS) - {lost}
    zones.lead_etcd_from(lost)

    with ZoneLoad(zones) as load:
        load.wait_served(GATEWAYS)
        began = load.now()
        zones.script(fault, lost)
        struck = load.now()
        load.wait_served(others)
        wait_until(lambda: load.balanced_zones() == others, "the balancer to drop the zone")
        stall = load.longest_request(others)
        assert not load.served_since(struck + TRUST_S, lost)

        zones.script("heal", lost)
        healed = time.monotonic()
        load.wait_served(GATEWAYS)
        zones.wait_whole()
        print(f"\nMEASURED {fault} {role}: the other zones stalled for {stall:.1f} s; "
              f"whole again {time.monotonic() - healed:.0f} s after the heal; "
              f"{len(load.requests)} requests")

    # A connection that was being made as its gateway died never showed whose it was.
    assert not [each for each in load.failures() if each.zone != lost
                and not (each.zone is None and began - 1 < each.began < struck)]
    load.check()


def test_a_switchover_fails_no_request(zones):
    old, new = zone_of(zones, "primary"), zone_of(zones, "standby")

    with ZoneLoad(zones) as load:
        load.wait_served(GATEWAYS)
        zones.patronictl(f"{old}1", "switchover", "--force", "--candidate", f"{new}1")
        assert zones.script("primary").stdout.strip() == new
        load.wait_served(GATEWAYS)
        zones.wait_whole()
        print(f"\nMEASURED switchover: stalled for {load.longest_request(GATEWAYS):.1f} s; "
              f"{len(load.requests)} requests")

    assert not load.failures()
    load.check()


def test_no_write_is_acknowledged_without_a_standby(zones):
    """Only the standbys' databases stop, so etcd and every storage node are still there."""
    standbys = [host for host, role in zones.members().items() if role != "Leader"]
    bucket = unique_name()
    zones.s3().create_bucket(Bucket=bucket)
    for host in standbys:
        zones.run(host, "systemctl", "stop", "stripestore-patroni")
    try:
        with pytest.raises(FAILURES):
            zones.s3(read_timeout=20).put_object(Bucket=bucket, Key="alone", Body=b"in one zone")
        wait_until(lambda: "standby" in zones.run("admin", "storectl", "status", expect=1).stderr,
                   "status to name the cause", 60)
    finally:
        for host in standbys:
            zones.run(host, "systemctl", "start", "stripestore-patroni")
    zones.s3().put_object(Bucket=bucket, Key="later", Body=b"in two zones")
