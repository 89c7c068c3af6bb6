import threading

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser import open_page
from tests.builders import noise, opened, saved
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric

expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    with open_page() as opened_page:
        yield opened_page


def test_a_prompt_gives_images_marked_by_node_and_stays_text(page, service):
    prompt = "<img src=x onerror=alert(1)> a red circle"
    page.goto(service.url)
    page.get_by_label("Prompt").fill(prompt)
    page.get_by_label("Images").fill("16")
    page.get_by_role("button", name="Generate").click()
    expect(page.locator(".tile img")).to_have_count(16)
    expect(page.locator(".result .prompt")).to_have_text(prompt)
    assert set(page.locator(".tile span").all_inner_texts()) == {"node-0", "node-1"}
    expect(page.locator("#nodes tr").first).to_contain_text("s / image")
    expect(page.locator(".batch.done").first).to_be_attached()
    expect(page.locator(".warnings li")).to_contain_text(["It was cut at character"])
    page.get_by_role("link", name="API", exact=True).click()
    expect(page.locator("#reference")).to_contain_text("POST /v1/images/repairs")
    assert page.problems == []


def test_only_the_painted_part_of_a_picture_is_redrawn(page, service):
    picture = noise(120, 80)
    page.goto(service.url)
    page.set_input_files(
        "#file", {"name": "é.png", "mimeType": "image/png", "buffer": saved(picture)}
    )
    page.get_by_label("Images").fill("1")
    expect(page.locator("#mask")).to_be_visible()
    box = page.locator("#mask").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.4, box["y"] + box["height"] / 2)
    page.mouse.up()
    page.get_by_role("button", name="Redraw").click()
    result = opened(page.locator(".tile img").get_attribute("src").partition(",")[2])
    changed = (np.asarray(result) != np.asarray(picture)).any(2)
    assert changed[40, 24:48].all()
    assert not changed[:, 62:].any()
    assert page.problems == []


def test_the_console_asks_for_the_key_and_shows_refusals(page):
    with Local(Scripted(), key="open") as local:
        page.goto(local.url)
        page.get_by_label("API key").fill("open")
        page.get_by_role("button", name="Use key").click()
        expect(page.locator("#nodes")).to_contain_text("w0")
        page.get_by_label("Steps").fill("999")
        page.get_by_role("button", name="Generate").click()
        expect(page.locator(".result .error")).to_contain_text("limit of 150")


def test_a_running_request_outlasts_a_reload(page):
    with Local(backend := Scripted()) as local:
        release = threading.Event()
        backend.before = lambda order: release.wait(30)
        page.goto(local.url)
        page.get_by_label("Prompt").fill("kept")
        page.get_by_role("button", name="Generate").click()
        expect(page.locator(".outcome")).to_contain_text("0 of 8")
        page.reload()
        release.set()
        expect(page.locator(".tile img")).to_have_count(8)
        expect(page.locator(".result .prompt")).to_have_text("kept")
        eventually(lambda: metric(local.url, "amco_job_store_bytes") == 0)
        assert backend.batches.count(("kept", 8)) == 1


def test_the_console_draws_with_no_room_for_jobs(page):
    with Local(Scripted(), limits={"stored_mb": 0.01}) as local:
        page.goto(local.url)
        page.get_by_role("button", name="Generate").click()
        expect(page.locator(".tile img")).to_have_count(8)
