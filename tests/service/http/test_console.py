import base64
import threading

import numpy as np
import pytest
from PIL import PngImagePlugin
from playwright.sync_api import expect

from tests.browser import open_page
from tests.builders import noise, opened, saved
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric
from tests.service.model_places import CACHED, LOADED, READ, with_a_model_in_each_place
from tests.service.stocked import awkwardly_stocked

expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    with open_page() as opened_page:
        yield opened_page


def test_a_prompt_gives_images_marked_by_node_and_stays_text(page, service):
    prompt = "<img src=x onerror=alert(1)> AND a red circle"
    page.goto(service.url)
    page.get_by_label("Prompt", exact=True).fill(prompt)
    page.get_by_label("Images").fill("16")
    page.get_by_role("button", name="Generate", exact=True).click()
    expect(page.locator(".tile img")).to_have_count(16)
    expect(page.locator(".result .prompt")).to_have_text(prompt)
    assert set(page.locator(".tile span").all_inner_texts()) == {"node-0", "node-1"}
    expect(page.locator("#nodes tr").first).to_contain_text("s / image")
    expect(page.locator(".batch.done").first).to_be_attached()
    expect(page.locator(".warnings li")).to_contain_text(["AND does not combine prompts"])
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
        page.get_by_text("More settings").click()
        page.get_by_label("Steps", exact=True).fill("999")
        page.get_by_role("button", name="Generate", exact=True).click()
        expect(page.locator(".result .error")).to_contain_text("limit of 150")


def test_a_running_request_outlasts_a_reload(page):
    with Local(backend := Scripted()) as local:
        release = threading.Event()
        backend.before = lambda request: release.wait(30)
        page.goto(local.url)
        page.get_by_label("Prompt", exact=True).fill("kept")
        page.get_by_role("button", name="Generate", exact=True).click()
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
        page.get_by_role("button", name="Generate", exact=True).click()
        expect(page.locator(".tile img")).to_have_count(8)


def drop(page, name, data, media_type="image/png"):
    page.evaluate(
        """([name, text, type]) => {
            const dataTransfer = new DataTransfer();
            const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
            dataTransfer.items.add(new File([bytes], name, { type }));
            document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
        }""",
        [name, base64.b64encode(data).decode(), media_type],
    )


def drawn_by(page, backend, button="Generate"):
    """What the worker is asked for when the button is pressed."""
    cards = page.locator(".result").count()
    page.get_by_role("button", name=button, exact=True).click()
    expect(page.locator(".result:not(.waiting):has(img)")).to_have_count(cards + 1)
    return backend.requests[-1]


def test_the_settings_of_a_dropped_picture_draw_it_again(page):
    with Local(backend := awkwardly_stocked()) as local:
        page.goto(local.url)
        expect(page.get_by_label("Negative prompt")).to_be_hidden()
        page.get_by_text("More settings").click()
        typed = {"prompt": "(red) <lora:ink:0.5:1>", "negative_prompt": "ugly", "size": "64x48"}
        typed |= {"count": "1", "seed": "9", "steps": "3", "guidance_scale": "6.25"}
        typed |= {"clip_skip": "3", "hires-scale": "1.5", "hires-strength": "0.45"}
        chosen = {"model": "tuned", "sampler": "Heun", "scheduler": "beta", "vae": "None"}
        chosen |= {"prompt_syntax": "plain", "hires-upscaler": "Nearest"}
        page.get_by_label("Hires fix").check()
        for name, value in (typed | {"hires-steps": "2"}).items():
            page.fill(f"#{name}", value)
        for name, value in chosen.items():
            page.select_option(f"#{name}", value)
        first = drawn_by(page, backend)
        picture = base64.b64decode(page.locator(".tile img").get_attribute("src").partition(",")[2])
        assert opened(picture).info["parameters"] == (
            "(red) <lora:ink:0.5:1>\nNegative prompt: ugly\nSteps: 3, Sampler: Heun, "
            "Schedule type: Beta, CFG scale: 6.25, Seed: 9, Size: 64x48, Model: tuned, VAE: None, "
            "Clip skip: 3, Denoising strength: 0.45, Hires upscale: 1.5, Hires steps: 2, "
            "Hires upscaler: Nearest, Prompt syntax: plain"
        )

        page.reload()
        page.fill("#prompt", "mine")
        drop(page, "<b>.png", picture)
        expect(page.locator("#taken")).to_contain_text("Took the settings of <b>.png")
        assert drawn_by(page, backend) == first
        # An edit takes the LoRAs too, and no hires fix.
        page.get_by_role("button", name="Close").click()
        drop(page, "photo.png", saved(noise()))
        edit = drawn_by(page, backend, "Redraw")
        assert (edit.loras, edit.hires, len(edit.sources)) == (first.loras, None, 1)

        page.fill("#prompt", "mine")
        drop(page, "again.png", picture)
        page.get_by_role("button", name="Edit it instead").click()
        edit = drawn_by(page, backend, "Redraw")
        assert (edit.prompt, len(edit.sources)) == ("mine", 1)
        assert page.problems == []


def test_pasted_text_fills_the_form_and_says_what_is_left_out(page):
    text = "a harbour\nSteps: 3, Sampler: Euler, Model: BARE.safetensors, ADetailer model: face.pt"
    with Local(backend := awkwardly_stocked()) as local:
        page.goto(local.url)
        page.context.grant_permissions(["clipboard-write"])
        page.evaluate("text => navigator.clipboard.writeText(text)", text)
        page.press("#prompt", "Control+V")
        expect(page.locator("#taken li")).to_contain_text(["ADetailer is not supported"])
        asked = drawn_by(page, backend)
        assert (asked.prompt, asked.steps, asked.model) == ("a harbour", 3, "bare")
        page.get_by_role("button", name="Undo").click()
        expect(page.locator("#prompt")).to_have_value(text)

        drop(page, "page.txt", "Steps: 1, Seed: 2".encode("utf-16"), "text/plain")
        expect(page.locator("#seed")).to_have_value("2")
        assert drawn_by(page, backend).prompt == ""

        info = PngImagePlugin.PngInfo()
        info.add_text("workflow", '{"nodes": []}')
        drop(page, "comfy.png", saved(noise(), pnginfo=info))
        expect(page.locator("#taken")).to_contain_text("holds a ComfyUI workflow")
        expect(page.locator("#mask")).to_be_visible()
        assert page.problems == []


def test_the_console_shows_where_each_model_is_and_its_name_stays_text(page):
    with with_a_model_in_each_place() as local:
        page.goto(local.url)
        expect(page.locator(".models small")).to_have_text(
            [f"device{LOADED}", f"cache{CACHED}", f"reading{READ}"]
        )
        assert page.locator("#nodes img, #nodes b").count() == 0
        local.backends[0].release.set()
        expect(page.locator(".place-device")).to_have_text(f"device{READ}")
        expect(page.locator(".models small")).to_have_text(
            [f"device{READ}", f"cache{LOADED}, {CACHED}"]
        )
        assert page.problems == []


def test_a_cancelled_request_says_so_and_its_job_is_deleted(page):
    with Local(backend := Scripted()) as local:
        release = threading.Event()
        backend.before = lambda request: release.wait(30)
        page.goto(local.url)
        page.get_by_role("button", name="Generate", exact=True).click()
        expect(page.locator(".outcome")).to_contain_text("0 of 8")
        page.get_by_role("button", name="Cancel").click()
        expect(page.locator(".result .error")).to_have_text("cancelled")
        expect(page.locator(".tile")).to_have_count(0)
        eventually(lambda: local.http.get("/v1/jobs").json()["data"] == [])
        release.set()


def test_a_job_that_fails_shows_its_cause(page):
    def fail(request):
        # If its own probe failed too, the worker would go down, and the job would wait for it.
        if request.prompt == "break it":
            raise RuntimeError("the pipeline broke")

    with Local(backend := Scripted()) as local:
        backend.before = fail
        page.goto(local.url)
        page.get_by_label("Prompt", exact=True).fill("break it")
        page.get_by_role("button", name="Generate", exact=True).click()
        expect(page.locator(".result .error")).to_contain_text("the pipeline broke")
        expect(page.locator(".result.waiting")).to_have_count(0)
