// Checks the pages that .ci/docs has built: node docs.js PAGES PART...
// Each PART is the folder of another crate's pages, all of whose items PAGES must have too.
"use strict";

const fs = require("fs");
const path = require("path");
const vm = require("vm");

const [root, ...parts] = process.argv.slice(2).map(it => path.resolve(it));
const faults = new Set();
const read = file => fs.readFileSync(file, "utf8");
const captures = (text, pattern) => [...text.matchAll(pattern)].map(it => it[1]);

function pagesIn(folder) {
    return fs.readdirSync(folder, { withFileTypes: true }).flatMap(entry => {
        const file = path.join(folder, entry.name);
        return entry.isDirectory() ? pagesIn(file) : file.endsWith(".html") ? [file] : [];
    });
}

// The `impl` blocks that a script adds to the page of an alias. Their links start at the root.
function aliasedImpls(page) {
    const [script] = captures(read(page), /<script src="([^"]*type\.impl[^"]*)"/g);
    if (!script) return "";
    const window = {};
    vm.runInNewContext(read(path.resolve(path.dirname(page), script)), { window });
    return window.pending_type_impls.ebbpool.map(([html]) => html).join("");
}

const anchors = new Map();
function anchorsOf(page) {
    if (!anchors.has(page)) {
        anchors.set(page, new Set(captures(read(page) + aliasedImpls(page), / id="([^"]*)"/g)));
    }
    return anchors.get(page);
}

function checkLinks(page, html, base) {
    const fault = text => faults.add(`${path.relative(root, page)}: ${text}`);
    const links = captures(html, /<a [^>]*?href="([^"]*)"/g);
    for (const link of links) {
        if (/^https:\/\/docs\.rs\/pool[-_]/.test(link)) fault(`${link} leaves these pages`);
        if (/^https?:/.test(link)) continue;
        const [file, anchor] = link.split("#");
        const target = file ? path.resolve(base, file) : page;
        // An anchor in a source file is a range of lines.
        const isNamed = anchor && !target.endsWith(".rs.html");
        if (!fs.existsSync(target) || (isNamed && !anchorsOf(target).has(anchor))) {
            fault(`dead link to ${link}`);
        }
    }
    // rustdoc leaves a link that it cannot place as text in brackets, with no warning.
    const prose = html.replace(/<pre.*?<\/pre>/gs, "");
    for (const text of captures(prose, /(\[<code>[^<]*<\/code>\])/g)) fault(`${text} is no link`);
    return links.length;
}

// The items on a page, as `name` or `Type::member`, each with the end of its address.
function itemsOn(page) {
    const html = read(page);
    const file = path.basename(page);
    const [, kind, name] = file.match(/^(\w+)\.(\w+)\.html$/) ?? [];
    if (!name || html.includes('http-equiv="refresh"')) return [];
    const own = html.split(/ id="(?:deref-methods|trait-impl|synthetic-impl|implementors)/)[0];
    const member = / id="((?:method|tymethod|structfield|variant|associated\w+)\.\w+)"/g;
    const members = kind === "type" ? [] : captures(own, member);
    return [[name, `/${file}`], ...members.map(it => [`${name}::${it.split(".")[1]}`, `/${file}#${it}`])];
}

// Runs the pages' own search, since the format of its index is rustdoc's secret.
async function openSearch() {
    const statics = path.join(root, "static.files");
    const script = name => require(path.join(statics, fs.readdirSync(statics).find(it => it.startsWith(name))));
    Object.assign(globalThis, { nonnull: it => it, nonundef: it => it, getVar: () => "../", getSettingValue: () => null });
    const { Stringdex, RoaringBitmap } = script("stringdex-");
    let callbacks;
    const load = (...file) => vm.runInNewContext(read(path.join(root, "search.index", ...file)), { ...callbacks });
    const { docSearch, DocSearch } = await script("search-").initSearch(Stringdex, RoaringBitmap, {
        loadRoot: given => ((callbacks = given), load("root.js")),
        loadTreeByHash: hash => load(`${hash}.js`),
        loadDataByNameAndHash: (name, hash) => load(name, `${hash}.js`),
    });
    return async (query, address) => {
        const results = await docSearch.execQuery(DocSearch.parseQuery(query), null, "ebbpool");
        for await (const { href } of results.others) if (href.endsWith(address)) return true;
        return false;
    };
}

async function main() {
    const pages = pagesIn(path.join(root, "ebbpool"));
    let links = 0;
    for (const page of pages) {
        links += checkLinks(page, read(page), path.dirname(page));
        links += checkLinks(page, aliasedImpls(page), root);
    }
    if (links === 0) faults.add("no link was seen");

    for (const pool of ["Pool", "BufferPool"]) {
        const impls = aliasedImpls(path.join(root, "ebbpool", `type.${pool}.html`));
        const [first] = captures(impls, / id="method\.(\w+)" class="method"/g);
        if (first !== "new") faults.add(`the page of ${pool} begins with ${first}, not with new`);
    }

    const finds = await openSearch();
    const items = new Map();
    for (const folder of [path.join(root, "ebbpool"), ...parts]) {
        const found = pagesIn(folder).flatMap(itemsOn);
        if (!found.some(([query]) => query.includes("::"))) faults.add(`no method was seen in ${folder}`);
        for (const [query, address] of found) items.set(address, query);
    }
    for (const [address, query] of items) {
        if (!(await finds(query, address))) faults.add(`a search does not find ${query}`);
    }

    for (const fault of faults) console.error(`docs: ${fault}`);
    console.log(`docs: ${pages.length} pages, ${links} links, ${items.size} searches, ${faults.size} faults`);
    process.exitCode = faults.size ? 1 : 0;
}

process.exitCode = 1; // Node also exits, quietly, if a search never answers.
main();
