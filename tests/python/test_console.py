"""The console in headless Chromium. SCREENSHOT=FILE saves a picture of it under load."""

import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect, sync_playwright

from harness import APP, BINARY, OPERATOR, PATIENCE, TOKENS, Api, Bank

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    assert program, "install Chromium"
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=["--no-proxy-server"])


@pytest.fixture
def page(browser):
    """It fails the test if the page throws, breaks its own policy or asks another host for anything."""
    page, troubles = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("pageerror", troubles.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and troubles.append(message.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or troubles.append(request.url))
    yield page
    page.close()
    assert troubles == []


@pytest.fixture
def bank(bed):
    return Bank(bed, *TOKENS, "--outcome-age", "1h").open()


def sign_in(page, server, token):
    page.goto(f"http://{server.address}")
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def test_it_shows_load_waits_and_timelines(bank, page):
    coordinator, api = bank.coordinator, Api(bank.coordinator, APP)
    load = [BINARY, "bench", "--from", "east", "--to", "west", "--accounts", "1000", "--clients", "2"]
    bench = subprocess.Popen([*load, "--seconds", "100", "--addr", coordinator.address, "--token", APP])
    try:
        sign_in(page, coordinator, OPERATOR)
        expect(page.locator("#resources .badge")).to_have_text(["up", "up"])
        expect(page.locator("#throughput .good").first).to_have_text(re.compile(r"committed [1-9]"))
        expect(page.locator("#latency .busy").first).to_have_text(re.compile(r"p50 \d"))
        picture = os.environ.get("SCREENSHOT")
        page.wait_for_timeout(22_000 if picture else 0)

        holder, waiter = api.call("Begin"), api.call("Begin")
        api.execute(holder["token"], "east", "UPDATE acct SET bal = bal - 10 WHERE id = 1")
        api.execute(holder["token"], "west", "UPDATE acct SET bal = bal + 10 WHERE id = 1")
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(api.execute, waiter["token"], "west", "SELECT bal FROM acct WHERE id = 1 FOR UPDATE")
            edge = f"{waiter['transaction']} waits for {holder['transaction']} on west"
            expect(page.locator("#waits")).to_contain_text(edge)
            held = page.locator("#transactions .item", has_text=holder["transaction"])
            expect(held.locator(".timeline")).to_have_count(2)
            expect(held).to_contain_text("bal = bal + 10")
            if picture:
                page.wait_for_timeout(1500)
                page.screenshot(path=picture)

            held.get_by_role("button", name="Roll back").click()
            page.locator("#proceed").click()
            assert waiting.result()["result"]["rows"] == [{"values": [{"integer": "100"}]}]
    finally:
        bench.kill()
        bench.wait()
    bank.west.kill()
    expect(page.locator("#resources .badge")).to_have_text(["up", "unreachable"])
    coordinator.kill()
    expect(page.locator("#link")).to_contain_text("no answer")


def test_it_honours_tokens_and_shows_sql_as_text(bank, page):
    api, sql = Api(bank.coordinator, APP), "SELECT '</script><img src=x onerror=\"document.title=1\"><b>bold</b>'"
    begun = api.call("Begin")
    api.execute(begun["token"], "east", sql)

    sign_in(page, bank.coordinator, "wrong")
    expect(page.locator("#refusal")).to_have_text("That token is wrong.")
    expect(page.locator("main")).to_be_hidden()

    sign_in(page, bank.coordinator, APP)
    listed = page.locator("#transactions")
    expect(listed).to_contain_text(begun["transaction"])
    expect(listed).not_to_contain_text("SELECT")
    expect(page.locator("main button")).to_have_count(0)

    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("#link")).to_have_text("signed out")
    sign_in(page, bank.coordinator, OPERATOR)
    expect(listed).to_contain_text(sql)
    expect(page.locator("main img, main b")).to_have_count(0)
    assert page.title() == "unanim"


def test_a_branch_is_resolved_only_after_a_confirmation(bank, page):
    transaction = bank.crash_after_decision()
    shutil.rmtree(bank.coordinator.dir)
    sign_in(page, bank.coordinator.start(), OPERATOR)
    east = page.locator("#resources .item", has_text=bank.east.address)
    expect(east).to_contain_text(transaction)

    east.get_by_role("button", name="Roll back branch").click()
    expect(page.get_by_role("dialog")).to_contain_text(f"{transaction} on east")
    page.get_by_role("button", name="Cancel").click()
    assert bank.east.metric("unanim_node_prepared_branches") == 1

    east.get_by_role("button", name="Commit branch").click()
    page.locator("#proceed").click()
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert bank.east.sql("SELECT bal FROM acct WHERE id = 1 FOR UPDATE")["rows"] == [[90]]
    assert bank.west.metric("unanim_node_prepared_branches") == 1
