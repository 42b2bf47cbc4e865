namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>Splits SQL into words, quoted texts and single signs by PostgreSQL's rules, and leaves out comments.</summary>
/// <param name="sql">The text.</param>
/// <param name="backslashEscapes">Whether <c>standard_conforming_strings</c> is off.</param>
internal ref struct SqlScanner(ReadOnlySpan<char> sql, bool backslashEscapes)
{
    private readonly ReadOnlySpan<char> _sql = sql;

    /// <summary>Where the latest token ends.</summary>
    public int End { get; private set; }

    /// <summary>Whether the text ends inside quotes or a comment.</summary>
    public bool IsCutOff { get; private set; }

    private readonly ReadOnlySpan<char> Rest => _sql[End..];

    public static bool IsWordStart(char c) => char.IsAsciiLetter(c) || c is '_' or > '\x7f';

    public bool TryRead(out ReadOnlySpan<char> token)
    {
        SkipSpace();
        var start = End;
        switch (Rest)
        {
            case []:
                break;
            case ['\'', ..]:
                SkipString(backslashEscapes);
                break;
            case ['e' or 'E', '\'', ..]:
                End++;
                SkipString(hasEscapes: true);
                break;
            case ['"', ..]:
                End++;
                SkipPast("\"");
                break;
            case ['$', ..] when DollarTag() is { IsEmpty: false } tag:
                End += tag.Length;
                SkipPast(tag);
                break;
            case [var first, ..] when IsWordStart(first):
                while (Rest is [var next, ..] && (IsWordPart(next) || next == '$'))
                    End++;
                break;
            default:
                End++;
                break;
        }

        token = _sql[start..End];
        return !token.IsEmpty;
    }

    private static bool IsWordPart(char c) => IsWordStart(c) || char.IsAsciiDigit(c);

    /// <summary>Returns <c>$tag$</c>, or nothing if the dollar sign begins a parameter.</summary>
    private readonly ReadOnlySpan<char> DollarTag()
    {
        var length = 1;
        while (length < Rest.Length && (length == 1 ? IsWordStart(Rest[length]) : IsWordPart(Rest[length])))
            length++;
        return Rest[length..] is ['$', ..] ? Rest[..(length + 1)] : [];
    }

    private void SkipSpace()
    {
        while (true)
        {
            if (Rest is [' ' or '\t' or '\n' or '\r' or '\f' or '\v', ..])
                End++;
            else if (Rest is ['-', '-', ..])
                End += Rest.IndexOfAny('\n', '\r') is >= 0 and var length ? length : Rest.Length;
            else if (Rest is ['/', '*', ..])
                SkipComment();
            else
                return;
        }
    }

    private void SkipComment()
    {
        var depth = 0;
        do
        {
            var step = Rest switch
            {
                ['/', '*', ..] => 1,
                ['*', '/', ..] => -1,
                _ => 0,
            };
            depth += step;
            End += step == 0 ? 1 : 2;
        }
        while (depth > 0 && !Rest.IsEmpty);
        IsCutOff |= depth > 0;
    }

    /// <summary>Strings with only space between them are one string, and the later parts have the first one's escapes.</summary>
    private void SkipString(bool hasEscapes)
    {
        End++;
        while (!Rest.IsEmpty)
        {
            var isQuote = Rest[0] == '\'';
            End += hasEscapes && Rest is ['\\', _, ..] ? 2 : 1;
            if (!isQuote)
                continue;

            var afterQuote = End;
            SkipSpace();
            if (Rest is not ['\'', ..])
            {
                End = afterQuote;
                return;
            }

            End++;
        }

        IsCutOff = true;
    }

    private void SkipPast(scoped ReadOnlySpan<char> closing)
    {
        var index = Rest.IndexOf(closing);
        IsCutOff |= index < 0;
        End = index < 0 ? _sql.Length : End + index + closing.Length;
    }
}
