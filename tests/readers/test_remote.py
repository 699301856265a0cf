"""Input at URLs, against servers on the loopback address."""

import base64
import hashlib
import json
import os
import time
import uuid
from collections import Counter
from contextlib import nullcontext
from functools import partial
from itertools import cycle
from types import SimpleNamespace

import pytest
from operating import Site, attribute, l3proc, snapshot, values
from serving import S3, Server, earthdata, index, running
from toy_site import Pass, ToySite, without_science

from l3proc import read
from l3proc.core import paths
from l3proc.core.errors import L3procError, NoDataError, UsageError
from l3proc.core.period import Period, span_of
from l3proc.pipeline.config import load_config
from l3proc.readers import remote
from l3proc.readers.remote import copies

MAY = "2015-05"
SECRET = "s3cr3tW0rd"
LOGIN = b'<html><form><input type="password"></form><a href="help.nc">help</a></html>'


def table(day):
    rows = (f"2015-05-{day:02}T00:00:{n:02}Z,{n},{day},35.{n}" for n in range(5))
    return "\n".join(["time,lon,lat,sss", *rows]).encode()


def days(url):
    return sorted(set(read(url).lat.astype(int).tolist()))


@pytest.fixture(autouse=True)
def web(tmp_path, monkeypatch):
    """No test can reach beyond it: it is AWS's endpoint too, unless `bucket` names another."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(remote, "PAUSES_S", (0, 0, 0))
    (tmp_path / "netrc").touch()
    with running(Server()) as server:
        for name, value in {
            "AWS_ENDPOINT_URL": server.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_CONFIG_FILE": tmp_path / "aws-config",
            "AWS_SHARED_CREDENTIALS_FILE": tmp_path / "aws-credentials",
            "NETRC": tmp_path / "netrc",
            "L3PROC_CACHE": tmp_path / "cache",
        }.items():
            monkeypatch.setenv(name, str(value))
        yield server


@pytest.fixture
def bucket(web, monkeypatch):
    with running(S3()) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        name = uuid.uuid4().hex
        ask = partial(server.moto.open, base_url=server.url, headers={"Authorization": "testing"})
        ask(f"/{name}", method="PUT")

        def put(files):
            for key, body in files.items():
                assert ask(f"/{name}/{key}", method="PUT", data=body).status_code == 200

        server.put, server.root = put, f"s3://{name}"
        server.remove = lambda key: ask(f"/{name}/{key}", method="DELETE")
        yield server


@pytest.fixture(params=["web", "bucket"])
def server(request, web):
    web.put, web.remove, web.root = web.files.update, web.files.pop, web.url
    return request.getfixturevalue(request.param)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path / "site").deliver(MAY)


def files_of(folder):
    return {
        f"l2/{path.relative_to(folder)}": path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def flaky():
    """Each request fails twice, in one way and another, before it is answered."""
    seen, ways = Counter(), cycle(["drop", "cut", (503, {}, b"")])

    def trouble(request):
        seen[request.command, request.path] += 1
        return next(ways) if seen[request.command, request.path] % 3 else None

    return trouble


def test_a_run_gives_the_folders_product_and_fetches_each_file_once(site, server, monkeypatch):
    site.run("-o", site.home / "local")
    server.put(files_of(site.l2))
    url = f"{server.root}/l2"
    assert site.run("-i", url, "--dry-run") == {MAY: "due"} and not site.l3.exists()
    server.trouble = flaky()
    assert site.run("-i", url) == {MAY: "published"}
    assert values(site.product(MAY)) == values(site.home / "local" / f"map_{MAY}.nc")
    server.trouble = lambda _: None
    server.sent.clear()
    before = snapshot(site.l3 / ".l3proc" / "remote")
    assert site.run("-i", url) == {MAY: "up_to_date"}
    assert "up to date" in l3proc("status", "-o", site.l3).stdout
    assert not server.sent and snapshot(site.l3 / ".l3proc" / "remote") == before

    server.put({"l2/late.csv": table(1)})
    monkeypatch.setattr(copies, "PREVIEW_BYTES", 0)
    assert "1 new or changed files are left" in l3proc("status", site.config, "-i", url).stderr
    assert not server.sent

    server.trouble = lambda _: (500, {}, b"")
    product = site.product(MAY).read_bytes()
    failed = l3proc("run", site.config, "-i", url, "--month", MAY, "--force")
    assert failed.exit_code == 1 and "tried 4 times" in failed.stderr
    assert "cannot be used" in l3proc("status", site.config, "-i", url).stderr
    assert site.product(MAY).read_bytes() == product and snapshot(site.l3 / ".l3proc" / "remote") == before


@pytest.mark.slow
def test_real_orbits_give_one_product_from_anywhere(real_data, tmp_path, server):
    def made(where, name):
        flags = ["--month", "2024-01", "--set", "output.report=false"]
        assert l3proc("run", "-i", where, "-o", tmp_path / name, *flags).exit_code == 0
        return values(tmp_path / name / "smos_sss_2024-01.nc")

    orbits = real_data / "smos" / "half_orbits"
    server.put(files_of(orbits))
    server.trouble = flaky()
    assert made(f"{server.root}/l2/", "remote") == made(orbits, "local")
    server.trouble = lambda _: None
    server.sent.clear()
    made(f"{server.root}/l2/", "remote")
    assert not server.sent


def test_folders_and_globs_mean_what_they_do_on_disk(server, tmp_path):
    names = [
        "l2/a 1.csv",
        "l2/b+é.csv",
        "l2/x/a.csv",
        "l2/x/y/a.csv",
        "l2/.old/a.csv",
        "l2/z/a.csv",
        "l22/a.csv",
    ]
    files = {name: table(day) for day, name in enumerate(names, 1)}
    files |= {"l2/z/.l3proc-ignore": b"", "l2/a.csv.md5": b"0", "l2/about.txt": b"Hello."}
    server.put(files)
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    for pattern in ("l2", "l2/", "l2/*.csv", "l2/**/a*.csv", "l2/[w-z]", "l2*/a*", "l2/a 1.csv"):
        assert days(f"{server.root}/{pattern}") == days(tmp_path / pattern), pattern
    assert not read(f"{server.root}/l2").warnings
    assert json.loads(l3proc("inspect", f"{server.root}/l2/x/a.csv", "--json").stdout)["samples"] == 5
    assert "name one" in l3proc("inspect", f"{server.root}/l2/x/").stderr
    with pytest.raises(L3procError, match="nothing/"):
        read(f"{server.root}/nothing/")


def test_copies_follow_the_source(server, tmp_path):
    server.put({"l2/a.csv": table(1), "l2/b.csv": table(2), "l2/c.csv": table(3)})
    assert days(f"{server.root}/l2/") == [1, 2, 3]
    server.put({"l2/a.csv": table(4)})  # of the same size
    server.remove("l2/b.csv")
    next(tmp_path.rglob("c.csv")).write_bytes(table(9)[:-20])
    assert days(f"{server.root}/l2/") == [3, 4]


def test_a_copy_outlasts_a_short_listing_by_a_week_and_an_empty_one_for_good(server, tmp_path, monkeypatch):
    files, url, now = {f"l2/{day}.csv": table(day) for day in (1, 2, 3)}, f"{server.root}/l2/", time.time()

    def after(elapsed_days, *names):
        monkeypatch.setattr(copies, "time", SimpleNamespace(time=lambda: now + elapsed_days * 86400))
        server.put(files | {"l2/README": b""})
        for name in files.keys() - {f"l2/{name}.csv" for name in names}:
            server.remove(name)
        with nullcontext() if names else pytest.raises(NoDataError):
            assert days(url) == list(names)
        return sorted(int(path.stem) for path in (tmp_path / "cache").rglob("[0-9].csv"))

    assert after(0, 1, 2, 3) == after(1) == after(30) == after(31, 1) == after(37, 1, 2) == [1, 2, 3]
    assert len(server.sent) == 3
    assert after(39, 1) == [1, 2] and after(47, 1) == [1]


def test_the_copies_of_release_1_1_0_are_used_and_pruned(web, tmp_path, monkeypatch):
    web.files, url = {"l2/a.csv": table(1)}, f"{web.url}/l2/"
    folder, listing = (hashlib.sha256(text.encode()).hexdigest()[:16] for text in (f"{url[:-1]}?", url))
    (home := tmp_path / "cache" / folder).mkdir(parents=True)
    for name in ("a.csv", "b.csv"):
        (home / name).write_bytes(table(1))
        version = json.dumps([f'"{hashlib.sha256(table(1)).hexdigest()}"', None, str(len(table(1)))])
        stamp = f"{len(table(1))} {(home / name).stat().st_mtime_ns}"
        (home / f".{name}.version").write_text(f"{stamp}\n{version}\n")
    (home.parent / f"{listing}.list").write_text(f"{folder}/a.csv\0{folder}/b.csv")
    monkeypatch.setattr(copies, "GRACE_S", 0)
    assert days(url) == days(url) == [1] and not web.sent
    assert sorted(path.name for path in home.iterdir()) == [".a.csv.version", "a.csv"]


def test_a_file_whose_name_dates_it_far_from_the_period_is_not_fetched(server, tmp_path, monkeypatch):
    without_science(monkeypatch)
    site = ToySite(tmp_path / "site")
    passes = [Pass(month, day) for month in (1, 4, 5, 6) for day in (1, 2, 3, 15)]
    server.put({f"l2/{each.name}": each.table().encode() for each in passes})
    server.put({"l2/undated.csv": Pass(5, 20).table().encode()})
    assert site.run("-i", f"{server.root}/l2/", "--month", MAY) == {MAY: "published"}
    assert site.mapped(MAY) == {Pass(5, day) for day in (1, 2, 3, 15, 20)}
    fetched = {path.rpartition("/")[2] for path in server.sent}
    assert fetched == {Pass(*day).name for day in [(5, 1), (5, 2), (5, 3), (5, 15), (6, 1), (6, 2)]} | {
        "undated.csv"
    }
    assert list(site.run("-i", f"{server.root}/l2/").values()) == ["published"] * 2 + [
        "up_to_date",
        "published",
    ]
    assert len(server.sent) == len(passes) + 1


@pytest.mark.parametrize(
    ("names", "near"),
    [
        (["Q2015118070000.L2_SCI_V5.0", "Q2015119070000.L2_SCI_V5.0", "Q2015120234000.L2_SCI_V5.0"], [1, 2]),
        (["SM_20150430T233000_20150501T002000.nc", "SM_20140430T233000_20140501T002000.nc"], [0]),
        (["sss_20150101_20151231.csv", "sss_20140101_20141231.csv"], [0]),  # first and last day
        (["sss_20130101.csv", "sss_20140101.csv", "sss_20150101.csv"], [2]),  # a year each
        ([f"sss_2015{month:02}15.csv" for month in range(2, 9)], [2, 3, 4]),  # a month each
        (["sss_2015-01.csv", "sss_201505.csv", "sss_2015.csv", "float_1901123.csv"], [1, 2, 3]),
        (["orbit_20150510_made_20240101.nc", "orbit_20160510_made_20240101.nc"], [0]),
    ],
)
def test_which_names_may_hold_a_day_in_may(names, near):
    dated = remote.dated_by_name([remote.Object("", "", "", name) for name in names])
    may = remote.Extent([span_of(Period.month(MAY))])
    assert [row for row, each in enumerate(dated) if may.meets(each.span)] == near


@pytest.mark.parametrize("folder", ["V06.0", "v5.NRT", "2015.05.01"])
def test_a_folder_with_a_dot_needs_no_last_slash(web, folder):
    web.files = {f"l2/{folder}/a.csv": table(1)}
    assert days(f"{web.url}/l2/{folder}") == [1]
    web.trouble = lambda request: (200, {}, index(folder)) if request.path == "/l2/" else None
    assert days(f"{web.url}/l2/") == [1]


def test_an_index_page_stands_for_its_folder(web):
    web.files = {"l2/a.csv": table(1)}
    pages = {
        "/l2/": (302, {"Location": "/l2/index.html"}, b""),
        "/l2/index.html": (200, {}, index("a.csv")),
        "/l2": (200, {"Content-Type": "text/html"}, index("l2/a.csv")),
    }
    web.trouble = lambda request: pages.get(request.path)
    assert [days(web.url + path) for path in pages] == [[1]] * 3


def test_a_thredds_catalogue_is_listed_and_its_files_come_from_its_file_server(web):
    web.files = {"thredds/fileServer/l2/a.csv": table(1), "thredds/fileServer/l2/V1.0/b c.csv": table(2)}
    links = {
        "l2": ["catalog.html?dataset=scan/l2/a.csv", "V1.0/catalog.html", "/thredds/catalog.html"],
        "l2/V1.0": ["catalog.html?dataset=scan%2Fl2%2FV1.0%2Fb%20c.csv"],
    }
    for folder, own in links.items():
        page = "".join(f'<a href="{link}">' for link in own)
        web.files[f"thredds/catalog/{folder}/catalog.html"] = f"<html>{page}</html>".encode()
    assert days(f"{web.url}/thredds/catalog/l2/catalog.html") == [1, 2]
    assert days(f"{web.url}/thredds/catalog/l2/V*/*.csv") == [2]


@pytest.mark.parametrize("path", ["/l2/", "/l2/a.csv"])
def test_a_login_is_blamed_only_where_one_is_asked_for(web, path):
    for answer, is_login in [
        ((200, {}, b"<html><script>app()</script></html>"), False),
        ((403, {}, b""), False),
        ((302, {"Location": path}, b""), False),
        ((401, {}, b""), True),
        ((200, {}, LOGIN), True),
    ]:
        web.trouble = lambda _, answer=answer: answer
        with pytest.raises(L3procError) as raised:
            read(web.url + path)
        assert ("a login" in str(raised.value)) == is_login


def test_typed_addresses_share_one_login(tmp_path, monkeypatch):
    with earthdata(monkeypatch) as nasa:
        (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password {nasa.password}\n")
        urls = [nasa.publish(f"{day}.csv", table(day), f"2015-05-{day:02}") for day in range(1, 10)]
        assert days(urls) == list(range(1, 10)) and nasa.logins == 1


def test_a_download_that_is_always_cut_leaves_nothing(server, tmp_path):
    server.put({"l2/a.csv": table(1)})
    server.trouble = lambda request: "cut" if request.path.endswith(".csv") else None
    with pytest.raises(L3procError, match=r"a\.csv cannot be fetched.*cut"):
        read(f"{server.root}/l2/")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "answer",
    [
        (403, {}, b""),
        (200, {}, b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"),
        (200, {}, LOGIN),
        "cut",
    ],
)
def test_a_later_page_of_a_bucket_that_fails_is_an_error(bucket, answer):
    bucket.put({f"l2/{day}.csv": table(day) for day in (1, 2, 3)})
    bucket.trouble = lambda request: answer if "continuation" in request.path else None
    with pytest.raises(L3procError, match="cannot be listed"):
        read(f"{bucket.root}/l2/")


@pytest.mark.parametrize(
    "answer",
    [
        (404, {}, b""),
        (200, {}, LOGIN),
        (200, {}, b'<html>Down for <a href="status.html">maintenance</a></html>'),
        (302, {"Location": "/l2/a.csv"}, b""),
        (200, {"Content-Length": None}, index("b.csv")[:-9]),
        (200, {}, index("b.csv", more='<a rel="next" href="./">more</a>')),
    ],
)
def test_a_subfolder_that_fails_is_an_error(web, answer):
    web.files = {"l2/a.csv": table(1), "l2/x/b.csv": table(2)}
    web.trouble = lambda request: answer if request.path == "/l2/x/" else None
    with pytest.raises(L3procError, match="l2/x/ cannot be listed"):
        read(f"{web.url}/l2/")


def test_an_index_is_followed_through_its_pages_and_never_out_of_its_folder(web, tmp_path):
    web.files = {f"l2/{day}.csv": table(day) for day in (1, 2, 3)} | {"9.csv": table(9)}
    outside = "".join(f'<a href="{to}">' for to in ("../9.csv", "/9.csv", "..%2F9.csv", "%2E%2E/9.csv"))
    pages = {
        "/l2/": (200, {}, index("1.csv", more=f'{outside}<a rel="next" href="?page=2">')),
        "/l2/?page=2": (200, {"Link": '</l2/?page=3>; rel="next"'}, index("2.csv")),
        "/l2/?page=3": (200, {}, index("3.csv")),
    }
    web.trouble = lambda request: pages.get(request.path)
    assert days(f"{web.url}/l2/") == [1, 2, 3] and not list(tmp_path.rglob("9.csv"))


@pytest.mark.parametrize("name", ["..", "../../x", "/x", "a\0b", "", "é" * 200, ".a.version"])
def test_any_name_stays_in_its_folder(tmp_path, name):
    (path := tmp_path / copies._file_name(name)).touch()
    assert path.resolve().parent == tmp_path.resolve() and not path.name.startswith(".")


def test_a_login_page_never_replaces_a_granule(web, tmp_path):
    web.files = {"a.csv": table(1)}
    read(f"{web.url}/a.csv")
    web.trouble = lambda _: (200, {}, LOGIN)
    with pytest.raises(L3procError, match="a web page, not data"):
        read(f"{web.url}/a.csv")
    assert next(tmp_path.rglob("a.csv")).read_bytes() == table(1)


def test_a_server_that_states_no_length_or_version(web):
    bodies = iter([table(1)[:-31], table(1), table(1), table(1), table(2), table(2)])
    web.trouble = lambda _: (200, {"Content-Length": None}, next(bodies))
    assert len(read(f"{web.url}/a.csv")) == 5 and days(f"{web.url}/a.csv") == [2]


def test_a_server_that_gives_only_dates(web):
    asked, dated = [], {"Last-Modified": "Fri, 01 May 2015 00:00:00 GMT"}
    web.trouble = lambda request: asked.append(request.command) or (200, dated, table(1))
    assert days(f"{web.url}/a.csv") == days(f"{web.url}/a.csv") == [1] and asked == ["GET", "HEAD"]
    web.trouble = lambda _: (200, {"Last-Modified": "Thu, 01 Jan 2015 00:00:00 GMT"}, table(2))
    assert days(f"{web.url}/a.csv") == [2]


def test_a_new_signature_is_the_same_object_and_a_new_subset_is_not(web):
    web.files, asked = {"a.csv": table(1)}, []
    web.trouble = lambda request: asked.append(request.path)
    for query in ("lat<3&X-Amz-Signature=a%2Fb", "lat<3&X-Amz-Signature=c", "lat<4&X-Amz-Signature=c"):
        read(f"{web.url}/a.csv?{query}")
    assert len(web.sent) == 2 and asked[0].endswith("=a%2Fb")


def guarded(request):
    expected = f"Basic {base64.b64encode(f'me:{SECRET}'.encode()).decode()}"
    return None if request.headers["Authorization"] == expected else (401, {}, b"")


def test_the_password_comes_from_netrc(web, tmp_path):
    web.files, web.trouble = {"l2/a.csv": table(1)}, guarded
    with pytest.raises(L3procError, match=r"401.*netrc"):
        read(f"{web.url}/l2/")
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password {SECRET}\n")
    assert days(f"{web.url}/l2") == [1]


def test_a_login_on_another_host_gets_its_own_password_and_leaves_a_cookie(web, tmp_path):
    """As NASA's Earthdata does it."""
    archive, passwords = web.url.replace("127.0.0.1", "localhost"), set()

    def route(request):
        if request.path == "/login":
            return guarded(request) or (302, {"Location": f"{archive}/back?code=a%2Fb"}, b"")
        passwords.add(request.headers["Authorization"])
        if request.path == "/back?code=a%2Fb":
            return 302, {"Location": "/a.csv", "Set-Cookie": "session=1"}, b""
        return None if request.headers["Cookie"] else (302, {"Location": f"{web.url}/login"}, b"")

    web.files, web.trouble = {"a.csv": table(1)}, route
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password {SECRET}\n")
    assert days(f"{archive}/a.csv") == [1] and passwords == {None}


def test_a_bucket_is_asked_with_the_keys_of_the_chain_or_with_none(bucket, tmp_path, monkeypatch):
    bucket.put({"a.csv": table(1)})
    signed = []
    bucket.trouble = lambda request: signed.append(request.headers["Authorization"]) or (403, {}, b"")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(L3procError, match="no AWS credentials"):
        read(bucket.root)
    (tmp_path / "aws-credentials").write_text("[default]\naws_access_key_id=FILED\naws_secret_access_key=x\n")
    with pytest.raises(L3procError):
        read(bucket.root)
    assert signed[0] is None and "Credential=FILED/" in signed[-1]


def test_no_secret_is_shown_or_stored(site, web):
    web.files, web.trouble = files_of(site.l2) | {"l2/Q2015125.L2": b"\0"}, guarded
    url = f"{web.url.replace('//', f'//me:{SECRET}@')}/l2/?key={SECRET}"
    run = ["run", site.config, "--log-file", site.l3 / "log", "--json"]
    results = [l3proc(*run, "-i", url), l3proc("status", "-o", site.l3)]
    assert results[0].exit_code == 0 and "without its query" in results[1].stderr
    assert f"{web.url}/l2/?..." in attribute(site.product(MAY), "config")
    web.trouble = lambda request: (302, {"Location": request.path}, b"")
    for words in (
        ["-i", url],
        ["-o", url],
        [url],
        ["--set", url],
        ["--set", f"grid.resolution={url}"],
        ["--set", f"input.paths=[{url}"],
        ["-i", url.replace("me:", "me:a/b")],
        ["-i", f"s3://key:a/{SECRET}@bucket/l2"],
        ["-i", url.replace("http", "ftp")],
    ):
        results.append(l3proc(*run, *words))
        assert results[-1].exit_code in (1, 2)
    assert [result.output for result in results if SECRET in result.output] == []
    stored = [
        os.fsencode(path) + (path.read_bytes() if path.is_file() else b"") for path in site.l3.rglob("*")
    ]
    assert not any(SECRET.encode() in each for each in stored)
    assert SECRET not in repr(load_config(inputs=[url]))


def test_a_config_holds_urls(tmp_path, web, monkeypatch):
    urls = [f"{web.url}/l2/?$filter=a&token=b", "s3://bucket/l2/*.nc"]
    assert l3proc("init", tmp_path / "c.yaml", "-i", *urls).exit_code == 0
    assert [url.whole for url in load_config(tmp_path / "c.yaml").input.paths] == urls
    monkeypatch.setenv("ARCHIVE", web.url)
    config = load_config({"input": {"paths": ["$ARCHIVE/l2", "s3://bucket/${ARCHIVE_PART:-x}"]}})
    assert list(map(str, config.input.paths)) == [f"{web.url}/l2", "s3://bucket/x"]


def test_without_the_extra_the_message_names_it(web, monkeypatch):
    monkeypatch.setattr(paths, "find_spec", lambda _: None)
    for url in (f"{web.url}/l2/", "s3://bucket/l2", "earthdata:L2"):
        with pytest.raises(UsageError, match=r"\[remote\]"):
            read(url)
