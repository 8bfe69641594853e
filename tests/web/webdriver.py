"""The part of Playwright's interface that a visitor needs, on a WebDriver session."""

import asyncio

_EVALUATE = """const [source, argument, done] = arguments;
new Promise(resolve => resolve(window.eval(source)))
    .then(value => typeof value === "function" ? value(argument) : value)
    .then(value => done({value}), error => done({error: String(error)}));"""
_ERASE = """new Promise((onsuccess, onerror) => {
    localStorage.clear();
    Object.assign(indexedDB.deleteDatabase("fedab"), {onsuccess, onerror});
}).then(() => null)"""


class WebDriverError(Exception):
    pass


class Browser:
    """`send(command, **parameters)` carries out a command, which has its name in Marionette."""

    def __init__(self, send, version, first_window):
        self.version = version
        self._send = send
        self._turn = asyncio.Lock()  # a session has one current window
        self._profile = asyncio.Lock()
        self.first_window = first_window  # it stays open, as a session ends with its last window

    async def new_context(self):
        """A session has one profile, so each context waits for the last to be closed."""
        await self._profile.acquire()
        return Context(self, self._profile.release)

    async def command(self, window, command, **parameters):
        async with self._turn:
            await self._send("SwitchToWindow", handle=window)
            return await self._send(command, **parameters)


class Context:
    def __init__(self, browser, release):
        self.browser, self.origins = browser, set()
        self._release = release

    async def new_page(self):
        opened = await self.browser.command(self.browser.first_window, "NewWindow", type="tab")
        return Page(self, opened["handle"])

    async def close(self):
        """Closes its windows, and erases what the SDK has stored."""
        first = Page(self, self.browser.first_window)
        try:
            for window in await self.browser.command(first.window, "GetWindowHandles"):
                if window != first.window:
                    await Page(self, window).close()
            for origin in self.origins:
                await first.goto(f"{origin}/blank")
                await first.evaluate(_ERASE)
                await first.goto("about:blank")
        finally:
            self._release()


class Page:
    def __init__(self, context, window):
        self._context, self.window = context, window

    async def goto(self, url):
        if url.startswith("http"):
            self._context.origins.add("/".join(url.split("/")[:3]))
        await self._command("Navigate", url=url)

    async def reload(self):
        await self._command("Refresh")

    async def evaluate(self, source, argument=None):
        done = await self._command("ExecuteAsyncScript", script=_EVALUATE, args=[source, argument])
        if "error" in done:
            raise WebDriverError(done["error"])
        return done.get("value")

    async def close(self):
        await self._command("CloseWindow")

    async def _command(self, command, **parameters):
        return await self._context.browser.command(self.window, command, **parameters)
