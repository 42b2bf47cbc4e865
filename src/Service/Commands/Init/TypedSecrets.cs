using System.Text.RegularExpressions;

namespace CdcService.Commands.Init;

/// <summary>Recognises the parts of a URL or a connection string that may be secret. In doubt, a part counts as secret.</summary>
internal static partial class TypedSecrets
{
    /// <summary>Tells whether a whole answer may hold a password or a token.</summary>
    public static bool AreIn(string answer)
    {
        if (PasswordKeyword().IsMatch(answer))
            return true;

        // In a PostgreSQL URL, a login without a colon is a user and the query has options. In others, either can be a token.
        var login = Login().Match(answer);
        if (answer.Split("://", 2) is ["postgres" or "postgresql", _])
            return login.Groups["login"].Value.Contains(':');
        return login.Success || Query().IsMatch(answer);
    }

    /// <summary>Tells whether the next character of an unfinished answer may belong to a secret.</summary>
    public static bool MayFollow(string typed) => PasswordKeyword().IsMatch(typed) || AfterUser().IsMatch(typed);

    [GeneratedRegex(@"(password|pwd|psw)\s*=", RegexOptions.IgnoreCase)]
    private static partial Regex PasswordKeyword();

    [GeneratedRegex("://(?<login>.*)@")]
    private static partial Regex Login();

    [GeneratedRegex(@"://.*\?")]
    private static partial Regex Query();

    // A user's name may have an at sign, so a colon after one may still begin a password.
    [GeneratedRegex("://.*[:?]")]
    private static partial Regex AfterUser();
}
