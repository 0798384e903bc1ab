// The browser's half of browser_test.exs, which serves the page and makes the traffic.
const assert = require("node:assert/strict");
const puppeteer = require("puppeteer-core");

const [executablePath, url, screenshot] = process.argv.slice(2);
const part = (cache, name) => `[data-cache=${cache}] [data-part=${name}]`;

// With no options, neither the page nor its socket carries a key.
async function checkDefault(page) {
  const received = [];
  const network = await page.createCDPSession();
  await network.send("Network.enable");
  network.on("Network.webSocketFrameReceived", (it) => received.push(it.response.payloadData));
  const response = await page.goto(`${url}/dashboard/roost`);
  await page.waitForSelector(".phx-connected");
  assert.ok(received.join().includes("searches"));
  assert.doesNotMatch([await response.text(), ...received].join(), /injected|long long|:product,/);

  // The first refresh is still seconds away.
  const line = `${part("products", "loads")} polyline`;
  assert.equal(await page.$eval(line, (it) => it.points.length), 2);
  assert.ok(await page.$(part("reports", "disabled")));
}

async function check(page) {
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  const texts = (selector) => page.$$eval(selector, (all) => all.map((it) => it.textContent));

  await page.setViewport({ width: 1200, height: 900 });
  await page.goto(`${url}/keys/roost`);
  await page.waitForSelector(".phx-connected");
  await page.select("#refresh-interval-select", "1");

  // Live traffic. A crash of the page would empty this history.
  const line = `${part("products", "loads")} polyline`;
  const waitForPoints = (count) =>
    page.waitForFunction(
      (line, count) => document.querySelector(line)?.points.length >= count,
      { timeout: 60000 }, line, count,
    );
  await waitForPoints(5);
  for (const rate of ["loads", "evictions"]) {
    assert.match((await texts(`${part("products", rate)} h6 span`))[0], /^[1-9]/);
  }
  assert.equal((await page.$$(`${part("products", "forecast")} rect`)).length, 4);
  assert.match((await texts(part("products", "forecast")))[0], /Yes\. Twice the size/);

  const [warmed, failed] = await texts(part("products", "warmer"));
  assert.match(warmed, /Catalog\.warm\/1.*UTC.* ms.*OK/s);
  assert.match(failed, /Failed: it gave the error :?econnrefused/);

  // A large cache is ranked on a click.
  assert.deepEqual(await texts(part("products", "key")), []);
  await page.click("[data-cache=products] button");
  await page.waitForSelector(part("products", "key"));

  // Keys are short texts, and values are absent.
  const keys = await texts(part("searches", "key"));
  assert.ok(keys.includes('"<script>window.injected = true</script>"'), keys.join("\n"));
  assert.ok(keys.some((key) => key.includes("<img src=x")));
  assert.ok(keys.some((key) => key.startsWith('"long ') && key.length === 81));
  assert.equal(await page.$("#roost img, #roost script"), null);
  assert.equal(await page.evaluate(() => window.injected), undefined);
  assert.ok(!(await page.content()).includes("secret value"));

  // A cache stops, and the others go on.
  console.log("stop the cache");
  await page.waitForSelector("[data-cache=temporary] .alert");
  await page.waitForSelector("[data-cache=temporary]", { hidden: true });
  assert.ok((await page.$eval(line, (it) => it.points.length)) > 5);

  await (await page.$("#roost")).screenshot({ path: screenshot });
  assert.deepEqual(errors, []);
}

(async () => {
  const browser = await puppeteer.launch({
    executablePath,
    args: [
      "--headless", "--no-sandbox", "--disable-gpu",
      "--disable-background-networking", "--disable-component-update",
    ],
  });
  try {
    await checkDefault(await browser.newPage());
    await check(await browser.newPage());
  } finally {
    await browser.close();
  }
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
