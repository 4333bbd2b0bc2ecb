"""`storectl key create` with a key from another store."""

import pytest

from harness import Key, unique_name

SECRET = "from/another+store '$x\\\""


def create(cluster, user, access_key, secret, **options):
    return cluster.storectl("key", "create", user, "--access-key", access_key, "--secret-key", "-",
                            input=secret, **options)


@pytest.mark.sanitize
@pytest.mark.parametrize("saved", ["{}", "{}\n", "\ufeff{}\r\n \r\n"])
def test_a_key_is_kept_and_its_secret_shows_nowhere(shared_cluster, saved):
    user = unique_name("user")
    made = create(shared_cluster, user, user, saved.format(SECRET))
    assert not made.stderr
    assert shared_cluster.s3(Key(user, SECRET)).list_buckets()["Owner"]["ID"] == user

    again = create(shared_cluster, "another", user, "from/another secret", expect=1)
    assert "exists already" in again.stderr
    assert shared_cluster.s3(Key(user, SECRET)).list_buckets()["Owner"]["ID"] == user
    assert "from/another" not in made.stdout + again.stderr + shared_cluster.log("gateway")

    second = shared_cluster.create_key(user)
    assert shared_cluster.json("key", "delete", user)["access_key"] == user
    assert shared_cluster.s3(second).list_buckets()["Owner"]["ID"] == user


def test_a_blank_after_a_secret_is_kept_with_a_warning(shared_cluster):
    user = unique_name("user")
    assert "ends with a blank" in create(shared_cluster, user, user, SECRET + " \r\n").stderr
    assert shared_cluster.s3(Key(user, SECRET + " ")).list_buckets()["Owner"]["ID"] == user


@pytest.mark.sanitize
def test_a_bad_key_makes_no_user(shared_cluster):
    user = unique_name("user")
    for access_key, secret, cause in [
            ("ab", SECRET, "3 to 64"), ("k" * 65, SECRET, "3 to 64"), ("a/b", SECRET, "3 to 64"),
            ("anonymous", SECRET, "unsigned"), ("good", "", "no secret key"),
            ("good", "short", "8 to 128"), ("good", "s" * 129, "8 to 128"),
            ("good", "s" * 20 + "\n" * 300 + "more", "one line"),
            ("good", "two lines\nof secret", "one line"), ("good", "a NUL\0 in it", "one line"),
            ("good", "with a \ufeffmark", "ASCII")]:
        assert cause in create(shared_cluster, user, access_key, secret, expect=1).stderr
    for options in (["--access-key", "good"], ["--secret-key", "-"],
                    ["--access-key", "good", "--secret-key", SECRET]):
        assert SECRET not in shared_cluster.storectl("key", "create", user, *options,
                                                     expect=2).stderr
    body = f'{{"user": "{user}", "access_key": "good", "secret_key": "short"}}'
    assert shared_cluster.request("POST", "/_admin/keys", body=body.encode()).status == 400
    assert user not in [key["user"] for key in shared_cluster.json("key", "list")]
