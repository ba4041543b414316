// Our calls follow the newest Node, but for what docs/differences.md lists. Where the host differs, it cannot be the judge.

export const isLaterNode = Number.parseInt(process.versions.node) > 20;
