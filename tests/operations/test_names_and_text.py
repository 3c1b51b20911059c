import re

import pytest

from conformal_monitor.core.wording import redacted
from conformal_monitor.flows.client import slug


def test_models_with_awkward_names_get_distinct_names_in_prefect():
    names = [
        "churn",
        "Churn",
        "churn*",
        "churn/eu",
        "churn-eu",
        "churn.py",
        "流失",
        "客户",
        "x" * 300,
    ]
    slugs = [slug(name) for name in names]
    assert len(set(slugs)) == len(names)
    assert all(re.fullmatch(r"[a-z0-9-]{1,80}", each) for each in slugs)
    assert slug("churn-eu") == "churn-eu"


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@db/logs",
        "https://me:hun@hunter2@mlflow:5000/api",
        "https://bucket/log.csv?X-Signature=hunter2&expires=1",
    ],
)
def test_errors_lose_the_secrets_in_their_urls(url):
    text = redacted(f"Cannot open '{url}'. Ask me@example.com.")
    assert "hunter2" not in text
    assert text.endswith("'. Ask me@example.com.")


def test_a_summary_shows_a_users_text_as_text():
    from markdown_it import MarkdownIt

    from conformal_monitor.core.history import Event
    from conformal_monitor.flows.summary import markdown

    text = "<img src=x> [a](http://b) *c* `d`\n# e"
    page = markdown(text, text, None, [Event("drift", 3, 1, text)], [text])
    html = MarkdownIt().render(page)
    assert html.count("&lt;img src=x&gt; [a](http://b) *c* `d` # e") == 4
