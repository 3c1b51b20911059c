"""What a user should hear about a window's rows."""


def about_ids(repeats: int, references: int, clashes: int) -> list[str]:
    said = {
        f"{repeats:,} rows repeat an earlier id, and each id was counted once.": repeats,
        f"{references:,} rows were used at registration, and were left out.": references,
        f"{clashes:,} ids have labels that conflict, and count as unlabelled.": clashes,
    }
    return [sentence for sentence, rows in said.items() if rows]


def about_sets(conflicts: int) -> list[str]:
    sentence = (
        f"{conflicts:,} rows log a prediction_set that their probabilities do not give under the "
        "rule. The audit goes by the probabilities."
    )
    return [sentence] * bool(conflicts)
