// Our calls follow Node 20. Where a later version differs from it, that cannot be the judge.

export const isLaterNode = Number.parseInt(process.versions.node) > 20;
