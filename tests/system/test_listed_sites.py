"""A running system, and the commands around it, with sites from a sites file."""

import random
import tomllib
import zlib

import pytest

from sunvane import InputError, load_config
from sunvane.config.loading import ConfigFiles, config_files
from sunvane.messages.outgoing import MAX_MESSAGE_BYTES
from sunvane_services.cli import sites as commands
from sunvane_services.hosting import config_topic
from sunvane_services.hosting.reloading import Reloader
from sunvane_services.maintenance.backup import backup, restore
from sunvane_services.maintenance.promotion import promoted
from support.fleet import T0, reading
from support.system import System

TEXT = '[sites_file]\npath = "lists/sites.csv"\n[forecast]\nmodels = ["peen", "persistence"]\n'
ROWS = "id,kind,capacity,neighbours\nhill,wind,10,\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/sites.csv").write_text(ROWS)
    (tmp_path / "sunvane.toml").write_text(TEXT)
    return tmp_path / "sunvane.toml"


def test_an_edit_reaches_a_process_that_cannot_see_the_file(path, open_embedded, tmp_path):
    (text, sites), config = config_files(path), load_config(path)
    system = System(config, open_embedded(), tmp_path / "data")
    other = System(config, system.log, tmp_path / "data", services=("archiving",))
    reloaders = [
        Reloader(system.host, path, text, sites=sites),
        Reloader(other.host, tmp_path / "elsewhere/sunvane.toml", text, sites=sites),
    ]

    def after(change):
        change(tmp_path / "lists/sites.csv")
        for reloader in reloaders * 2:
            reloader.look()
        assert list(system.host.config.sites) == list(other.host.config.sites)
        return list(other.host.config.sites)

    def alert():
        return system.settle().alerts(name="bad-config")[-1]

    assert after(lambda file: None) == ["hill"]
    both = ["hill", "dale"]
    assert after(lambda file: file.write_text(ROWS + "dale,wind,5,hill\n")) == both
    assert after(lambda file: file.write_text(ROWS + "dale,wind,five,\n")) == both
    assert "sites.csv, line 3, column capacity" in alert().detail
    assert after(lambda file: file.unlink()) == both
    assert "no such file" in alert().detail
    assert after(lambda file: file.write_text(ROWS)) == ["hill"]
    assert alert().state == "cleared"


def large(seed):
    return ConfigFiles(TEXT, random.Random(seed).randbytes(2 * MAX_MESSAGE_BYTES))


def test_a_large_list_travels_in_parts_that_may_be_cut_or_interleaved(open_log):
    log, old, first, second = open_log(), large(0), large(1), large(2)
    parts = config_topic.messages(first), config_topic.messages(second)
    assert [len(message.value) <= MAX_MESSAGE_BYTES for message in parts[0]] == [True] * 3
    log.publish(config_topic.messages(old)[1:])
    assert config_topic.read(log) == (set(), None)
    log.publish([message for pair in zip(*parts, strict=True) for message in pair])
    log.publish(config_topic.messages(old)[:2])
    assert config_topic.read(log) == ({config_topic.digest(first)}, second)


def test_a_configuration_without_a_list_travels_as_it_did_in_the_first_release():
    [message] = config_topic.messages(ConfigFiles(TEXT))
    assert zlib.decompress(message.value).decode() == TEXT


def test_a_restored_backup_has_its_sites(path, open_embedded, tmp_path):
    System(config := load_config(path), open_embedded(), tmp_path).post("readings", reading(T0, 4))
    backup(config, path, tmp_path, tmp_path / "backup.zip")
    (tmp_path / "lists/sites.csv").unlink()
    restore(tmp_path / "backup.zip", tmp_path / "new")
    assert load_config(tmp_path / "new/sunvane.toml").site == config.site


def test_a_site_is_renamed_once_no_row_has_to_change(path, open_embedded, tmp_path):
    path.write_text(TEXT + '[[site]]\nid = "dale"\nkind = "wind"\ncapacity = 5\n')
    open_embedded()
    (tmp_path / "lists/sites.csv").write_text(ROWS + "moor,wind,3,dale\n")
    for site, row in (("hill", "hill: .*line 2"), ("dale", "moor: .*line 3")):
        with pytest.raises(InputError, match=rf"Move these to \[\[site\]\] tables.*\n  {row}"):
            commands.rename(path, site, "new", data=tmp_path)
    (tmp_path / "lists/sites.csv").write_text(ROWS)
    commands.rename(path, "dale", "vale", data=tmp_path)
    assert list(load_config(path).sites) == ["vale", "hill"]


def test_a_model_is_promoted_for_all_rows_but_not_for_one(path):
    assert tomllib.loads(promoted(TEXT, path, "peen", None))["forecast"]["official"] == "peen"
    with pytest.raises(InputError, match=r"sites\.csv: .*'hill'.* set official to peen"):
        promoted(TEXT, path, "peen", ["hill"])
